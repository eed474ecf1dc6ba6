"""Windows of the reference solution, on which one operator is run without the coupling."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import twt
from twt.internal import ModuleGroup, Modules, cast

from ..context import CheckContext, cached, has_fixed_window, window_steps
from ..norms import channel_scale, peak
from ..programs import jit_unoptimised, on_host
from ..reference.solution import reference_solution

PROBES = 12
REFINEMENT = 4  # the factor by which each level of refinement shortens the step
PROBE_STEPS = 16  # of a probe, where the operator leaves the choice: room for a stencil and a delay
_MOST_EXTREMES = 8  # probes that go to the extremes of inputs and states; the rest spread in time
_STILL = 1e-9  # of an input's size: a range below it is round-off
_RAMP = 0.1  # of an input's size
_NUDGE = 1e-3  # of an output's size: within the coupling's domain, and above float32's round-off
_DEEPEST = 14  # levels of refinement, beyond which a step is lost in the round-off of the state
_TIME_DIGITS = 1e3  # a refined step stays this far above the round-off of the time


class Response(NamedTuple):
    ys: np.ndarray  # (probes, steps + 1, outputs)
    x1: Any  # (probes, states), or None where latent


@dataclasses.dataclass(frozen=True)
class ProbeWindows:
    """An operator and its arguments for a batch of windows. Variations compile nothing new."""

    operator: twt.AbstractOperator
    dynamics: twt.Dynamics
    modules: np.ndarray  # which one each probe is
    params: PyTree
    ts: np.ndarray  # (probes, steps + 1)
    x0: np.ndarray  # (probes, states)
    us: np.ndarray  # (probes, steps + 1, inputs)
    low: np.ndarray  # (inputs,): with `high`, the range within which probes stay
    high: np.ndarray
    dt: float
    dtype: Any
    rough: np.ndarray  # (2, steps): from and until when the forcing is too fast for the grid

    def replace(self, **changes: Any) -> "ProbeWindows":
        return dataclasses.replace(self, **changes)

    @property
    def steps(self) -> int:
        return self.ts.shape[1] - 1

    @property
    def max_refinement(self) -> int:
        """The finest level of refinement that the times can resolve."""
        resolution = _TIME_DIGITS * np.finfo(self.dtype).eps * max(np.abs(self.ts).max(), self.dt)
        return min(_DEEPEST, int(math.log(self.dt / resolution, REFINEMENT)))

    def with_step(self, dt: float, steps: int | None = None) -> "ProbeWindows":
        points = np.arange((steps or self.steps) + 1)
        return self.replace(ts=self.ts[:, :1] + dt * points, dt=dt)

    def refined(self, level: int) -> "ProbeWindows":
        """As many steps, about `REFINEMENT**level` times shorter."""
        power = math.floor(math.log2(self.dt / REFINEMENT**level))  # of 2, so the times stay exact
        return self.with_step(2.0**power) if level else self

    def with_constant_input(self, u: np.ndarray | None = None) -> "ProbeWindows":
        """Under a constant input, no way of sampling or shifting the input matters."""
        u = self.us[:, 0] if u is None else u
        shape = (*self.ts.shape, self.us.shape[2])
        return self.replace(us=np.broadcast_to(u[..., None, :], shape))

    def inward_swing(self) -> np.ndarray:
        """A change of each input by its whole range, towards the middle of that range."""
        return np.where(self.us > (self.low + self.high) / 2, -1, 1) * (self.high - self.low)

    def group(self, x: Any) -> ModuleGroup:
        """The probes as modules in the states `x`."""
        return ModuleGroup(dynamics=self.dynamics, x0=x, params=self.params)

    def rough_steps(self, ts: np.ndarray) -> np.ndarray:
        """For the times `ts` of each probe, whether each step overlaps rough forcing."""
        starts, ends = self.rough
        return np.searchsorted(starts, ts[:, 1:]) > np.searchsorted(ends, ts[:, :-1], "right")

    def arguments(self) -> tuple[ModuleGroup, np.ndarray, np.ndarray]:
        return cast((self.group(self.x0), self.ts, self.us), self.dtype)

    def call(self, probe: Any, *args: Any) -> Any:
        """`probe(operator, group, ts, us, *args)`, in the precision `dtype`."""
        with jax.enable_x64(self.dtype == np.float64 or _default_float() == np.float64):
            return probe(self.operator, *self.arguments(), *args)

    def run(self) -> Response:
        ys, x1 = self.call(_run)
        return Response(ys=ys, x1=x1)

    def equation(
        self, t: np.ndarray, x: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The true field and output at one point for each probe."""
        with jax.enable_x64(True):
            return _equation(*cast((self.group(x), t, u), np.float64))

    def output(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.equation(t, x, self.us[:, 0])[1]


def _default_float() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


def apply(operator: Any, dynamics: twt.Dynamics, ts: Any, x0: Any, us: Any, params: PyTree) -> Any:
    """One call of the operator, from samples to samples."""
    ys, x1 = operator(dynamics, ts, x0, operator.basis.encode(us), params)
    ys = operator.basis.decode(jnp.asarray(ys, x0.dtype), len(ts))
    return ys, None if x1 is None else jnp.asarray(x1, x0.dtype)


def respond(operator: Any, group: ModuleGroup, ts: Array, us: Array) -> Any:
    return group.map(lambda x0, p, ts, us: apply(operator, group.dynamics, ts, x0, us, p), ts, us)


_run = jit_unoptimised(respond)


@jit_unoptimised
def _equation(group: ModuleGroup, t: Array, u: Array) -> Any:
    field, output = group.dynamics.field, group.dynamics.output

    def both(x: Array, p: PyTree, t: Array, u: Array) -> Any:
        return jnp.asarray(field(t, x, u, p), x.dtype), jnp.asarray(output(t, x, p), x.dtype)

    return group.map(both, t, u)


@cached
def probe_windows(context: CheckContext, key: str) -> ProbeWindows:
    exact = reference_solution(context)
    operator = context.operators[key]
    group = context.modules.groups[key]
    xs, us, last = exact.xs[key], exact.us[key], len(exact.ts) - 1
    steps = window_steps(context) if has_fixed_window(context, key) else PROBE_STEPS
    modules, starts = _places(np.concatenate([us, xs], axis=2), context.rng())
    if has_fixed_window(context, key):
        starts = np.minimum(starts, last - 1) // steps * steps
    else:
        starts = np.minimum(starts, max(0, last - steps))
    samples = starts[:, None] + np.arange(steps + 1)
    grid = context.grid
    ts = grid.t0 + (grid.t1 - grid.t0) * samples / grid.steps
    drives = us[modules[:, None], np.minimum(samples, last)]
    low = us.min((0, 1))
    high = us.max((0, 1))
    if not operator.learned:
        # An input that never varies reveals nothing, so it gets a ramp.
        size = _input_size(context, key)
        rise = (high - low <= _STILL * size) * _RAMP * size
        drives, high = drives + rise * np.linspace(0.25, 0.75, steps + 1)[:, None], high + rise
    group = on_host(group).take(modules)
    dtype = np.dtype(context.modules.dtype)
    return ProbeWindows(
        operator=operator,
        dynamics=group.dynamics,
        modules=modules,
        params=group.params,
        ts=ts,
        x0=xs[modules, starts],
        us=drives,
        low=low,
        high=high,
        dt=grid.dt,
        dtype=dtype,
        rough=grid.t0 + grid.dt * (np.flatnonzero(exact.roughness.size) + np.array([[0], [1]])),
    )


def _input_size(context: CheckContext, key: str) -> np.ndarray:
    """What outputs of their usual size would give each input, if their effects did not cancel."""
    exact, rng, dtype = reference_solution(context), context.rng(), context.modules.dtype
    ys = {name: y[:, 0].astype(dtype) for name, y in exact.ys.items()}
    moved = {
        name: (y + _NUDGE * channel_scale(exact.ys[name]) * rng.uniform(-1, 1, y.shape)).astype(
            dtype
        )
        for name, y in ys.items()
    }
    t = np.asarray(context.grid.t0, dtype)
    before, after = (np.asarray(_couple(context.system, t, each)[key]) for each in (ys, moved))
    size = peak(after - before) / _NUDGE
    # An input that no output feeds has its own size, and only if that is zero the outputs'.
    size = np.maximum(size, peak(exact.us[key]))
    return np.where(size > 0, size, peak(exact.ys[key]).min() or 1)


@jit_unoptimised
def _couple(system: twt.System, t: Any, ys: Any) -> Any:
    return Modules(system).couple(t, ys, ignoring_delays=True)


def _places(signals: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The module and the sample at which each probe starts."""
    modules, samples, channels = signals.shape
    flat = signals.reshape(-1, channels)
    extremes = np.stack([flat.argmax(0), flat.argmin(0)], axis=1).ravel()
    extremes = np.array(list(dict.fromkeys(extremes))[:_MOST_EXTREMES])
    spread = PROBES - len(extremes)
    times = (np.arange(spread) + rng.uniform(size=spread)) / spread * samples
    return (
        np.concatenate([extremes // samples, np.resize(rng.permutation(modules), spread)]),
        np.concatenate([extremes % samples, times.astype(int)]),
    )


@cached
def operator_response(context: CheckContext, key: str) -> Response:
    return probe_windows(context, key).run()


def flatten(answer: Response, like: Response) -> np.ndarray:
    """A row for each probe, in units of the sizes in `like`."""
    pairs = [(a, b) for a, b in zip(answer, like, strict=True) if a is not None]
    return np.concatenate([(a / channel_scale(b)).reshape(len(a), -1) for a, b in pairs], axis=1)
