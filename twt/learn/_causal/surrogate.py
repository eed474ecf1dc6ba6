import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._base.arguments import check_count
from ..._base.arrays import cast, is_traced
from ..._base.printable import printable
from ..._base.suggestion import suggestion
from ..._core.operators.base import AbstractOperator
from ..._model.dynamics import Dynamics
from ..._model.grid import Grid
from ..._solve.stacking import stack
from ..._solve.stand_ins import AbstractStatefulOperator, StandIn
from .._coverage import coverage_from_json
from .._recipe import from_json, to_json
from .._storage import container
from .._surrogate import HeldOut, Surrogate
from .data.values import named_values
from .given_start import first_outputs
from .interface import Interface, interface_from_json
from .model import CausalLayout, CausalModel, shapes_of

_SAME_STEP = 1e-5  # relative: over a hundred radians, an error in phase of a thousandth
_HIGHEST_DEGREE = 8  # it bounds the work that a file can ask for


class CausalSurrogate(Surrogate, AbstractStatefulOperator):
    """A surrogate of the causal form. `Surrogate` describes it."""

    interface: Interface = eqx.field(static=True, repr=False)
    errors: tuple[HeldOut, ...] = eqx.field(static=True, repr=False)
    runs: int = eqx.field(static=True)
    failed_runs: int = eqx.field(static=True)

    feedthrough = True

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.interface.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.interface.outputs

    @property
    def convention(self) -> str:
        return self.interface.convention

    @property
    def output_errors(self) -> dict[str, HeldOut]:
        return dict(zip(self.outputs, self.errors, strict=True))

    def __call__(
        self,
        dynamics: Any,
        ts: Float[Array, " points"],
        x0: Any,
        us: Float[Array, "points inputs"],
        params: PyTree,
    ) -> tuple[Float[Array, "points outputs"], None]:
        """One whole run, from the module's own `x0`. Only a solve carries the filters onward."""
        grid = self.grid if is_traced(ts) else Grid(float(ts[-1]), len(ts) - 1, float(ts[0]))
        found, us = self._stand_in(stack([x0]), stack([params]), 1, grid), jnp.asarray(us, float)
        if us.shape != (len(ts), len(self.inputs)):
            raise ValueError(
                f"`us` must have a row for each time and a column for each of {list(self.inputs)}, "
                f"got shape {us.shape}."
            )
        return found.operator(dynamics, ts, jnp.asarray(found.x0[0], us.dtype), us, None)[0], None

    def check_grid(self, grid: Grid) -> None:
        """Raise unless `grid` has the trained step, or with linear inputs a multiple of it."""
        self._substeps(grid)

    def _substeps(self, grid: Grid) -> int:
        step, is_linear = self.grid.dt, self.convention == "linear"
        multiple = max(1, round(grid.dt / step)) if is_linear else 1
        if not math.isclose(grid.dt, multiple * step, rel_tol=_SAME_STEP):
            steps = max(1, round((grid.t1 - grid.t0) / step))
            raise ValueError(
                f"This surrogate was trained for a step of {step:.7g}"
                f"{', or a multiple of it' * is_linear}, but the grid's is {grid.dt:.7g}. Solve on "
                f"twt.Grid(t1={grid.t0 + steps * step:.12g}, steps={steps}, t0={grid.t0}), or "
                "train one for this grid."
            )
        return multiple

    def _values(self, x0: PyTree, params: PyTree) -> dict[str, Any]:
        """The modules' numbers that the network reads, each `(modules,)`."""
        found, own = named_values(x0, params), self.interface
        if missing := [name for name in own.names if name not in found.numbers]:
            raise ValueError(
                f"This surrogate needs a number for `{printable(missing[0])}` of each module. "
                f"{suggestion(missing[0], found.numbers)}".strip()
            )
        others = [
            *(name for name in found.numbers if name not in own.names),
            *(name for name, _ in set(found.texts.items()) ^ set(own.texts)),
            *found.mixed,
        ]
        if others and not own.is_recorded:
            raise ValueError(
                f"This surrogate was trained without `{printable(others[0])}`, or on another "
                "value of it, and would ignore it. Train one for this system with `twt train`."
            )
        return {name: found.numbers[name] for name in own.names}

    def _stand_in(
        self, x0: PyTree, params: PyTree, modules: int, grid: Grid, is_module: bool = True
    ) -> StandIn:
        columns, given = list(self._values(x0, params).values()), named_values(x0, None).numbers
        can_start = self.model.first_state is not None
        first = first_outputs(given, self.interface, self.coverage, can_start, is_module)
        xp = jnp if any(map(is_traced, jax.tree.leaves((columns, first, self.model)))) else np
        values = xp.array(columns, float).reshape(len(columns), modules).T
        operator = _Resuming(
            model=self.model, substeps=self._substeps(grid), convention=self.convention
        )
        return StandIn(
            dynamics=Dynamics(None, _LastOutputs(len(self.outputs))),
            x0=self.model.initial_states(values, xp.array(first, float).T if first else None),
            params=None,
            operator=operator,
        )

    def _contents(self) -> tuple[dict[str, Any], container.Arrays, int]:
        version = container.CAUSAL if self.model.first_state is None else container.FITTED
        layout = dataclasses.asdict(self.model.layout)
        if version == container.CAUSAL:
            del layout["members"]
        header = {
            "recipe": to_json(self.recipe),
            "interface": self.interface._asdict() | {"grid": dataclasses.asdict(self.grid)},
            "layout": layout,
            "coverage": self.coverage.ranges,
            "held_out": self.held_out,
            "errors": self.errors,
            "runs": self.runs,
            "failed_runs": self.failed_runs,
        }
        return header, container.arrays_of(self.model, np.float64), version


def read_causal(header: dict[str, Any], arrays: container.Arrays) -> CausalSurrogate:
    """The inverse of `_contents`."""
    layout = CausalLayout(**{n: check_count(size, n, 0) for n, size in header["layout"].items()})
    interface = interface_from_json(header["interface"])
    if max(layout.depth, layout.members) > len(arrays) or not 0 < layout.degree <= _HIGHEST_DEGREE:
        raise ValueError("its header claims a larger network than it holds")
    errors = tuple(HeldOut(*map(float, each)) for each in header["errors"])
    sizes = tuple(map(len, (interface.inputs, interface.outputs, interface.names, errors)))
    if sizes != (layout.inputs, layout.outputs, layout.values, layout.outputs):
        raise ValueError("its ports do not fit its network")
    if layout.pairs > layout.modes or layout.inner_pairs > layout.inner_modes or not layout.depth:
        raise ValueError("its filters do not fit its network")
    has_first_state = header["format"] == container.FITTED or layout.members > 0
    return CausalSurrogate(
        model=container.fill(shapes_of(layout, has_first_state), arrays),
        recipe=from_json(header["recipe"]),
        grid=interface.grid,
        interface=interface,
        coverage=coverage_from_json(header["coverage"]),
        held_out=HeldOut(*map(float, header["held_out"])),
        errors=errors,
        runs=check_count(header["runs"], "runs"),
        failed_runs=check_count(header["failed_runs"], "failed_runs", 0),
    )


class _LastOutputs(eqx.Module):
    count: int = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, params: PyTree) -> Array:
        return x[-self.count :]


class _Resuming(AbstractOperator):
    """The model on its own state, which each window hands to the next."""

    model: CausalModel
    substeps: int = eqx.field(static=True)
    convention: str = eqx.field(static=True)

    learned = True

    def __call__(
        self, dynamics: Any, ts: Array, x0: Array, us: Array, params: PyTree
    ) -> tuple[Array, Array]:
        if self.substeps > 1:
            shares = jnp.arange(self.substeps, dtype=us.dtype)[:, None] / self.substeps
            between = us[:-1, None] + shares * jnp.diff(us, axis=0)[:, None]
            us = jnp.vstack([between.reshape(self.substeps * len(between), -1), us[-1:]])
        ys, x1 = cast(self.model, x0.dtype)(x0, us)
        return ys[:: self.substeps], x1
