"""One module type as the march sees it: something that is run over a window, on NumPy arrays."""

import abc
import functools
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.trees import replaced
from ..._core.axes import from_channel_major, to_channel_major
from ..._core.basis import Samples
from ..._core.equations import check_equations
from ..._core.operators.base import AbstractOperator
from ..._core.operators.conventions import CONVENTION_ORDERS
from ..._core.operators.diffrax import Diffrax
from ..._core.operators.rk4 import RK4
from ..._core.operators.stateless import Stateless
from ..._core.problem import Problem
from ..._core.sweep import Sweep
from ..._model.box import BlackBox, Restart
from ..._model.box_arguments import params_of_boxes
from ..._model.errors import Unreliable
from ..._model.grid import Grid
from ..._model.group import ModuleGroup
from ..._model.modules import SINGLE_TYPE, Modules, label
from ..._model.ports import port_names
from ..._model.system import System
from ..._model.ticks import subdivided, whole_steps
from ..._solve.transformed import refusal

Answer = tuple[Float[np.ndarray, "points outputs"], Any]


class Member(abc.ABC):
    """All modules of one type. `x0` has an entry for each, and `y0` a row."""

    key: str
    x0: list[Any]
    y0: Float[np.ndarray, "modules outputs"]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    convention: str
    order: int
    feedthrough: bool
    resumable: bool
    held: frozenset[str] = frozenset()  # inputs that are held, whatever the convention
    is_opaque: bool = True  # whether the user's code integrates it, at any spacing and length
    is_exported: bool = False  # as in `BlackBox`
    restart: Restart = "resume"
    step: float | None = None  # if it takes only whole steps
    tolerance: float | None = None  # of its own solver, if that can be set
    discrete: tuple[str, ...] = ()  # outputs
    bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})  # of inputs

    def restless_outputs(self) -> Collection[str]:
        """The outputs that are declared as discrete, and yet change all the time."""
        return ()

    def reads_ahead(self, name: str) -> bool:
        """Whether that input's sample at the end of a step acts within the step."""
        return self.convention != "start" and name not in self.held

    def name(self, module: int) -> str:
        """What messages call one of the modules, after the word "module"."""
        if self.key == SINGLE_TYPE:
            return str(module)
        return repr(self.key) if len(self.x0) == 1 else f"{module} of {self.key!r}"

    def port(self, output: int) -> str:
        return (
            self.outputs[output]
            if self.key == SINGLE_TYPE
            else f"{self.key}.{self.outputs[output]}"
        )

    @abc.abstractmethod
    def run(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Answer:
        """One module's outputs and final state."""

    def run_all(self, ts: np.ndarray, x0: list[Any], us: np.ndarray) -> tuple[np.ndarray, list]:
        """The outputs and final states of all modules."""
        ys, x1 = zip(*(self.run(n, ts, x0[n], us[n]) for n in range(len(us))), strict=True)
        return np.stack(ys), list(x1)

    def as_given(self, states: list[Any]) -> Any:
        """`states` in the form of the system's `x0`."""
        return list(states)


class Boxes(Member):
    def __init__(self, key: str, box: BlackBox, x0: list[Any], params: Any, grid: Grid) -> None:
        self.key, self.box, self.x0, self.grid = key, box, x0, grid
        self.params = params_of_boxes(params, len(x0), label("params", key))
        self.inputs, self.outputs, self.y0 = box.inputs, box.outputs, np.tile(box.y0, (len(x0), 1))
        self.convention, self.feedthrough = box.convention, box.feedthrough
        self.order = min(box.order or 4, CONVENTION_ORDERS[box.convention])
        self.restart, self.held = box._restart(), frozenset(box._discrete_inputs())
        self.resumable, self.discrete = self.restart != "replay", box._discrete
        self.declared_step = box._step  # which an FMU may ignore
        self.bounds, self.is_exported = box._bounds(), box._is_exported
        self.tolerance = box._tolerance()
        self.fed_discretely = np.zeros(len(self.inputs), bool)  # so never to be interpolated
        if box._step is not None and whole_steps(box._step, grid.dt) != 1:
            self.order = min(self.order, 2)  # its samples are interpolated linearly

    @functools.cached_property
    def _prepared(self) -> tuple[list[Any], float | None]:
        """On first use, since an FMU is run for it."""
        return self.box._prepare(self.params, self.grid)

    @property
    def step(self) -> float | None:
        return self._prepared[1]

    def do_without(self, error: Unreliable) -> bool:
        """Stop using a feature that has proved untrue. Returns whether anything has changed."""
        before = self.restart
        if self.box._do_without(error):
            self.restart = self.box._restart()
            vars(self).pop("_prepared", None)
        return self.restart != before

    def restless_outputs(self) -> Collection[str]:
        return () if self.step else self.box._restless_outputs(self.params[0], self.grid)

    def untrue_declarations(self, module: int) -> str:
        return self.box._untrue_declarations(self.params[module], self.grid)

    def with_step(self, step: float, coarser: int) -> BlackBox:
        return self.box._with_step(step, coarser)

    def _rates(self, ts: np.ndarray) -> tuple[int, int]:
        """The samples in each step of the box, and its steps between two samples. One is 1."""
        if self.step is None or len(ts) < 2:
            return 1, 1
        spacing = (ts[-1] - ts[0]) / (len(ts) - 1)
        parts = 1 if self.is_exported else round(spacing / self.step)
        return max(1, round(self.step / spacing)), max(1, parts)

    def call(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Callable[[], Any]:
        """The run as a job. It holds nothing of twt, so that a worker need not have it."""
        params, step = self._prepared
        if step is not None:
            samples, parts = self._rates(ts)
            ts, us = ts[::samples], subdivided(us[::samples], parts, self.fed_discretely)
            if not self.is_exported:
                first = round((ts[0] - self.grid.t0) / step)
                ts = self.grid.t0 + step * (first + np.arange(len(us)))
        arguments = ts.copy(), _copied(x0), np.array(us, order="C"), params[module]
        return functools.partial(self.box.run, *arguments)

    def read(self, module: int, returned: Any, ts: np.ndarray) -> Answer:
        """What the job for the times `ts` returned, checked."""
        samples, parts = self._rates(ts)
        points = (len(ts) - 1) // samples * parts + 1
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise self._bad(module, f"a pair (ys, x1), got {type(returned).__name__}")
        try:
            ys = np.array(returned[0])
        except jax.errors.TracerArrayConversionError:
            raise refusal() from None
        except (TypeError, ValueError, RuntimeError) as error:
            raise self._bad(module, f"`ys` as a NumPy array. Converting it gave: {error}") from None
        if ys.dtype.kind not in "biuf":
            raise self._bad(module, f"real numbers in `ys`, got {returned[0]!r:.80}")
        if ys.shape != (points, len(self.outputs)):
            raise self._bad(
                module,
                f"`ys` of shape {(points, len(self.outputs))}, got {ys.shape}. It has a row for "
                "each time in `ts`, the first included, and a column for each output",
            )
        ys = ys[::parts].astype(float, copy=False)
        if samples > 1:
            ys = subdivided(ys, samples, np.isin(self.outputs, self.box._held_outputs()))
        return ys, _copied(returned[1]) if self.resumable else None

    def run(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Answer:
        try:
            return self.read(module, self.call(module, ts, x0, us)(), ts)
        except Unreliable as error:
            if not self.do_without(error):
                raise
        return self.run(module, ts, x0, us)

    def _bad(self, module: int, expected: str) -> ValueError:
        return ValueError(f"The `run` of module {self.name(module)} must return {expected}.")


def _copied(state: Any) -> Any:
    return state.copy() if isinstance(state, np.ndarray) else state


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
