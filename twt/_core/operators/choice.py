"""Which operator each module type gets."""

from typing import Any

from ..._model.dynamics import Dynamics
from ..._model.grid import Grid
from ..._model.modules import Modules, label
from ..._model.ports import AbstractBox, suggestion
from ..._model.system import System
from .base import AbstractOperator, check_operator
from .rk4 import RK4
from .stateless import Stateless


def given_operators(
    system: System, grid: Grid, operator: Any, name: str = "operator"
) -> dict[str, AbstractOperator]:
    """The argument `operator` of a solve, by type and without the types that it leaves out."""
    members = Modules(system).by_type(system.dynamics)
    boxes = [key for key, member in members.items() if not isinstance(member, Dynamics)]
    if not isinstance(operator, dict) or not isinstance(system.dynamics, dict):
        equations = [key for key in members if key not in boxes]
        is_for_boxes = name == "guide" or isinstance(operator, AbstractBox)
        keys = (boxes if is_for_boxes else equations) or list(members)
        if is_for_boxes and len({id(members[key]) for key in keys}) > 1:
            raise ValueError(
                f"The system has several module types, so `{name}` must say which one the "
                f"surrogate is for, as in {{{keys[0]!r}: surrogate}}."
            )
        operator = dict.fromkeys(keys, operator)
    for key, given in operator.items():
        if key not in members:
            raise ValueError(
                f"`{name}` must be a dict with the keys {list(members)} of `dynamics`, or some "
                f"of them, got {key!r}. {suggestion(key, members)}"
            )
        if given is None:
            continue
        check_operator(given, label(name, key))
        if key in boxes and not given.learned:
            raise ValueError(
                f"`{label('dynamics', key)}` is a black box, which integrates itself, so it cannot "
                f"take the operator {type(given).__name__}. Leave `{label(name, key)}` out, or "
                "pass a learned one."
            )
        if name == "operator":
            given.check_grid(grid)
    return {key: given for key, given in operator.items() if given is not None}


def operators_by_type(system: System, grid: Grid, operator: Any) -> dict[str, AbstractOperator]:
    """The operator of each `Dynamics`, from the argument `operator` of a solve."""
    members, given = (
        Modules(system).by_type(system.dynamics),
        given_operators(system, grid, operator),
    )
    return {
        key: _own_unless(given.get(key), member)
        for key, member in members.items()
        if isinstance(member, Dynamics)
    }


def _own_unless(given: AbstractOperator | None, dynamics: Dynamics) -> AbstractOperator:
    if dynamics.field is None and not (given is not None and given.learned):
        return Stateless()
    return RK4() if given is None else given
