"""Which operator each module type gets."""

from typing import Any

from .._dynamics import Dynamics
from .._grid import Grid
from .._modules import Modules, label
from .._ports import suggestion
from .._system import System
from .base import AbstractOperator, check_operator
from .rk4 import RK4
from .stateless import Stateless


def operators_by_type(system: System, grid: Grid, operator: Any) -> dict[str, AbstractOperator]:
    """The operator of each `Dynamics`, from the argument `operator` of a solve."""
    members = Modules(system).by_type(system.dynamics)
    equations = [key for key, member in members.items() if isinstance(member, Dynamics)]
    if not isinstance(operator, dict) or not isinstance(system.dynamics, dict):
        operator = dict.fromkeys(equations or members, operator)
    for key, given in operator.items():
        if key not in members:
            raise ValueError(
                f"`operator` must be a dict with the keys {list(members)} of `dynamics`, or some "
                f"of them, got {key!r}. {suggestion(key, members)}"
            )
        if given is None:
            continue
        check_operator(given, label("operator", key))
        if key not in equations:
            raise ValueError(
                f"`{label('dynamics', key)}` is a black box, which integrates itself, so it cannot "
                f"take the operator {type(given).__name__}. Leave `{label('operator', key)}` out."
            )
        given.check_grid(grid)
    return {key: _own_unless(operator.get(key), members[key]) for key in equations}


def _own_unless(given: AbstractOperator | None, dynamics: Dynamics) -> AbstractOperator:
    if dynamics.field is None and not (given is not None and given.learned):
        return Stateless()
    return RK4() if given is None else given
