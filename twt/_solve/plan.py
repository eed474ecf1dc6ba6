"""What a solve decides before it starts: what stands in for what, and which march runs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import is_traced
from .._core.operators.base import AbstractOperator
from .._core.operators.choice import is_by_type, named_operators
from .._core.solvers.newton import Newton
from .._model.dynamics import Dynamics
from .._model.errors import refusal
from .._model.grid import Grid
from .._model.modules import Modules, label
from .._model.ports import AbstractBox
from .._model.system import System, check_system_and_grid
from .stand_ins import AbstractStatefulOperator, with_stand_ins

Operators = dict[str, AbstractOperator]


class Plan(NamedTuple):
    system: System
    grid: Grid
    given: Operators  # by the user
    learned: Operators  # which replace their types

    @classmethod
    def of(cls, system: System, grid: Grid, operator: Any) -> "Plan":
        check_system_and_grid(system, grid)
        members = Modules(system).by_type(system.dynamics)
        given = given_operators(system, operator)
        own = {k: each for k, each in members.items() if isinstance(each, AbstractStatefulOperator)}
        for each in (own | given).values():
            each.check_grid(grid)
        learned = {
            key: each
            for key, each in (own | given).items()
            if isinstance(members[key], AbstractBox) or isinstance(each, AbstractStatefulOperator)
        }
        return cls(system=system, grid=grid, given=given, learned=learned)

    @property
    def boxes(self) -> list[str]:
        """The types that only Python can run."""
        return [key for key in _boxes(self.system) if key not in self.learned]

    def runs_in_jax(self, solver: Any) -> bool:
        """If surrogates replace all boxes, the march in Python still runs, unless JAX is needed."""
        if not _boxes(self.system):
            return True
        in_a_trace = is_transformed(self.system, self.given)
        if self.boxes and in_a_trace:
            raise refusal()
        return not self.boxes and (
            in_a_trace or isinstance(solver, Newton) or _closes_over_tracers(self.system)
        )

    def also_replacing(self, surrogates: Operators) -> "Plan":
        for each in surrogates.values():
            each.check_grid(self.grid)
        return self._replace(learned=self.learned | surrogates)

    def replaced(self) -> tuple[System, dict[str, AbstractOperator | None]]:
        """The system that is run, and the operator of each type, if it has one."""
        system, standing_in = self.system, {}
        if self.learned:
            system, standing_in = with_stand_ins(system, self.grid, self.learned)
        keys = Modules(system).by_type(system.dynamics)
        return system, dict.fromkeys(keys) | self.given | standing_in


def given_operators(system: System, operator: Any, name: str = "operator") -> Operators:
    """The argument `operator` or `guide` of a solve, by type."""
    members, boxes = Modules(system).by_type(system.dynamics), _boxes(system)
    is_for_boxes = name == "guide" or isinstance(operator, AbstractBox)
    keys = [key for key in members if (key in boxes) == is_for_boxes] or list(members)
    is_ambiguous = is_for_boxes and len({id(members[key]) for key in keys}) > 1
    if is_ambiguous and not is_by_type(system, operator):
        raise ValueError(
            f"The system has several module types, so `{name}` must say which one the "
            f"surrogate is for, as in {{{keys[0]!r}: surrogate}}."
        )
    given = named_operators(system, operator, keys, name)
    for key, each in given.items():
        if key in boxes and not each.learned:
            raise ValueError(
                f"`{label('dynamics', key)}` is a black box, which integrates itself, so it cannot "
                f"take the operator {type(each).__name__}. Leave `{label(name, key)}` out, or "
                "pass a learned one."
            )
    return given


def _boxes(system: System) -> list[str]:
    members = Modules(system).by_type(system.dynamics)
    return [key for key, member in members.items() if not isinstance(member, Dynamics)]


def is_transformed(*arguments: Any) -> bool:
    under_jit = is_traced(jax.lax.stop_gradient(np.zeros(())))
    return under_jit or any(map(is_traced, jax.tree.leaves(arguments)))


def _closes_over_tracers(system: System) -> bool:
    """Whether the coupling is a function that reads a value which JAX is differentiating."""
    modules = Modules(system)
    members, x0 = modules.by_type(system.dynamics), modules.by_type(system.x0)
    ys = {key: jnp.ones((len(x0[key]), len(each.outputs or "y"))) for key, each in members.items()}
    try:
        jaxpr = jax.make_jaxpr(lambda t, ys: system.coupling(t, ys))(0.0, modules.as_given(ys))
    except Exception:  # it may be in NumPy, and otherwise the solve meets the error again
        return False
    return any(map(is_traced, jaxpr.consts))
