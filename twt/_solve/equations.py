"""Modules in JAX, as something that the march in Python can run."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.trees import replaced
from .._core.axes import from_channel_major, to_channel_major
from .._core.basis import Samples
from .._core.equations import check_equations
from .._core.operators.base import AbstractOperator
from .._core.operators.diffrax import Diffrax
from .._core.operators.rk4 import RK4
from .._core.operators.stateless import Stateless
from .._core.problem import Problem
from .._core.sweep import Sweep
from .._cosim.running.members import Answer, Member
from .._model.conventions import CONVENTION_ORDERS
from .._model.grid import Grid
from .._model.group import ModuleGroup
from .._model.modules import SINGLE_TYPE, Modules, label
from .._model.ports import port_names
from .._model.system import System


class _NoInput(eqx.Module):
    """Stands for the coupling where one type is traced on its own."""

    inputs: int = eqx.field(static=True)

    def __call__(self, t: Array, ys: Any) -> Any:
        return jax.tree.map(lambda y: jnp.zeros((len(y), self.inputs), y.dtype), ys)


class Equations(Member):
    """Modules in JAX. They run together, in float64, under their operator."""

    resumable = True

    def __init__(
        self,
        key: str,
        system: System,
        group: ModuleGroup,
        operator: AbstractOperator,
        inputs: int,
        grid: Grid,
    ) -> None:
        self.key, self.operator, dynamics = key, operator, group.dynamics

        def typed(part: Any) -> Any:
            return part if key == SINGLE_TYPE else {key: part}

        with jax.enable_x64(True):
            parts = {"dynamics": dynamics, "x0": group.x0, "params": group.params}
            alone = replaced(
                system,
                coupling=_NoInput(inputs),
                **{name: typed(part) for name, part in parts.items()},
            )
            check_equations(alone)
            self._system = Problem(alone, grid, operator).keyed_system()
            self.y0 = np.asarray(_first_guess(group, jnp.asarray(grid.t0), inputs))
        self.x0 = list(np.asarray(group.x0))
        self.inputs = dynamics.inputs or port_names(inputs, "inputs")
        self.outputs = dynamics.outputs or port_names(self.y0.shape[1], "outputs")
        self.convention, self.feedthrough = operator.convention, dynamics.feedthrough
        flexible = not (operator.learned or operator.window) and isinstance(operator.basis, Samples)
        self.is_opaque = flexible and type(operator) not in (RK4, Diffrax, Stateless)
        self.order = min(operator.order or 4, CONVENTION_ORDERS[operator.convention])

    def as_given(self, states: list[Any]) -> Any:
        return None if states[0] is None else np.stack(states)

    def run_all(self, ts: np.ndarray, x0: list[Any], us: np.ndarray) -> tuple[np.ndarray, list]:
        return self._respond(self._system, ts, x0, us)

    def run(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Answer:
        with jax.enable_x64(True):
            modules = Modules(self._system)
            params = modules.groups[self.key].take(np.array([module])).params
        one = replaced(self._system, params=modules.as_given({self.key: params}))
        ys, x1 = self._respond(one, ts, [x0], us[None])
        return ys[0], x1[0]

    def _respond(self, system: System, ts: np.ndarray, x0: list[Any], us: np.ndarray) -> Any:
        if x0[0] is None:
            raise ValueError(
                f"`{label('operator', self.key)}` returns `x1 = None`, so it serves for a single "
                "window. Pass window=grid.steps, or return the end state."
            )
        system = replaced(system, x0=Modules(system).as_given({self.key: np.array(x0)}))
        with jax.enable_x64(True):
            ys, x1 = _respond(system, {self.key: self.operator}, ts, {self.key: us})[self.key]
        return np.asarray(ys), [None] * len(x0) if x1 is None else list(np.asarray(x1))


@eqx.filter_jit
def _first_guess(group: ModuleGroup, t: Array, inputs: int) -> Array:
    return group.first_guess(t, inputs)


@eqx.filter_jit
def _respond(system: System, operators: Any, ts: Any, us: Any) -> Any:
    sweep = Sweep(system=system, operators=operators, ts=ts)
    ys, x1 = sweep.respond(from_channel_major(sweep.encode(us)))
    ys = sweep.decode(to_channel_major(ys))
    return {key: (ys[key], x1[key]) for key in ys}
