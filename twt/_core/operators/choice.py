"""Which operator each module type gets."""

from typing import Any

from ..._base.suggestion import suggestion
from ..._model.dynamics import Dynamics
from ..._model.grid import Grid
from ..._model.modules import Modules, label
from ..._model.system import System
from .base import AbstractOperator, check_operator
from .rk4 import RK4
from .stateless import Stateless


def named_operators(
    system: System, operator: Any, default_keys: list[str], name: str = "operator"
) -> dict[str, AbstractOperator]:
    """The argument `name` by type, without the types that it leaves out.

    A single operator is for `default_keys`.
    """
    members = Modules(system).by_type(system.dynamics)
    if not is_by_type(system, operator):
        operator = dict.fromkeys(default_keys, operator)
    for key, given in operator.items():
        if key not in members:
            raise ValueError(
                f"`{name}` must be a dict with the keys {list(members)} of `dynamics`, or some "
                f"of them, got {key!r}. {suggestion(key, members)}"
            )
        if given is not None:
            check_operator(given, label(name, key))
    return {key: given for key, given in operator.items() if given is not None}


def is_by_type(system: System, operator: Any) -> bool:
    return isinstance(operator, dict) and isinstance(system.dynamics, dict)


def operators_by_type(system: System, grid: Grid, operator: Any) -> dict[str, AbstractOperator]:
    """The operator of each type, from the argument `operator` of a solve."""
    members = Modules(system).by_type(system.dynamics)
    given = named_operators(system, operator, list(members))
    for each in given.values():
        each.check_grid(grid)
    return {key: operator_for(member, given.get(key)) for key, member in members.items()}


def operator_for(dynamics: Dynamics, given: AbstractOperator | None) -> AbstractOperator:
    if dynamics.field is None and not (given is not None and given.learned):
        return Stateless()
    return RK4() if given is None else given
