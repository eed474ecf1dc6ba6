"""One module type's operator on a test bench, away from the coupling."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import twt
from twt._arrays import cast
from twt._system import Group, dtype_of, groups, is_per_module, is_shared

from .._trial import Trial, shared
from .compiling import on_host, quickly
from .errors import peak
from .truth import layout, truth

PROBES = 12
STEPS = 16  # of a probe, where the operator leaves the choice: room for a stencil and a delay
_MOST_EXTREMES = 8  # probes that go to the extremes of inputs and states; the rest spread in time
_DEEPEST = 14  # refinements by 4, beyond which a step drowns in the round-off of the state
_TIME_DIGITS = 1e3  # a refined step stays this far above the round-off of the time


class Response(NamedTuple):
    ys: np.ndarray  # (probes, steps + 1, outputs)
    x1: Any  # (probes, states), or None where latent


@dataclasses.dataclass(frozen=True)
class Bench:
    """Windows taken from the true trajectory. The variations of a bench compile nothing new."""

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

    def but(self, **changes: Any) -> "Bench":
        return dataclasses.replace(self, **changes)

    @property
    def steps(self) -> int:
        return self.ts.shape[1] - 1

    @property
    def depth(self) -> int:
        """The finest level of refinement that the times can resolve."""
        resolution = _TIME_DIGITS * np.finfo(self.dtype).eps * max(np.abs(self.ts).max(), self.dt)
        return min(_DEEPEST, int(math.log(self.dt / resolution, 4)))

    def spaced(self, dt: float, steps: int | None = None) -> "Bench":
        points = np.arange((steps or self.steps) + 1)
        return self.but(ts=self.ts[:, :1] + dt * points, dt=dt)

    def refined(self, level: int) -> "Bench":
        """As many steps, about `4**level` times shorter. A power of 2 keeps the times exact."""
        return self.spaced(2.0 ** math.floor(math.log2(self.dt / 4**level))) if level else self

    def steady(self, u: np.ndarray | None = None) -> "Bench":
        """Under a constant input, no way of sampling or shifting the input matters."""
        u = self.us[:, 0] if u is None else u
        shape = (*self.ts.shape, self.us.shape[2])
        return self.but(us=np.broadcast_to(u[..., None, :], shape))

    def inward(self) -> np.ndarray:
        """A change of each input by its whole range, towards the middle of that range."""
        return np.where(self.us > (self.low + self.high) / 2, -1, 1) * (self.high - self.low)

    def arguments(self) -> tuple[Group, np.ndarray, np.ndarray]:
        return cast((Group(self.dynamics, self.x0, self.params), self.ts, self.us), self.dtype)  # pyright: ignore[reportArgumentType]

    def call(self, probe: Any, *args: Any) -> Any:
        """`probe(operator, group, ts, us, *args)`, in the bench's precision."""
        with jax.enable_x64(self.dtype == np.float64 or dtype_of_literals() == np.float64):
            return probe(self.operator, *self.arguments(), *args)

    def run(self) -> Response:
        return Response(*self.call(_run))

    def equation(
        self, t: np.ndarray, x: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The true field and output at one point for each probe."""
        group = Group(self.dynamics, x, self.params)  # pyright: ignore[reportArgumentType]
        with jax.enable_x64(True):
            return _equation(*cast((group, t, u), np.float64))

    def output(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.equation(t, x, self.us[:, 0])[1]


def dtype_of_literals() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


def apply(operator: Any, dynamics: twt.Dynamics, ts: Any, x0: Any, us: Any, params: PyTree) -> Any:
    """One call of the operator, from samples to samples."""
    ys, x1 = operator(dynamics, ts, x0, operator.basis.encode(us), params)
    ys = operator.basis.decode(jnp.asarray(ys, x0.dtype), len(ts))
    return ys, None if x1 is None else jnp.asarray(x1, x0.dtype)


def respond(operator: Any, group: Group, ts: Array, us: Array) -> Any:
    return group.map(lambda x0, p, ts, us: apply(operator, group.dynamics, ts, x0, us, p), ts, us)


_run = quickly(respond)


@quickly
def _equation(group: Group, t: Array, u: Array) -> Any:
    field, output = group.dynamics.field, group.dynamics.output

    def both(x: Array, p: PyTree, t: Array, u: Array) -> Any:
        return jnp.asarray(field(t, x, u, p), x.dtype), jnp.asarray(output(t, x, p), x.dtype)

    return group.map(both, t, u)


def take_modules(params: PyTree, modules: np.ndarray) -> PyTree:
    return jax.tree.map(
        lambda p: p[modules] if is_per_module(p) else p, on_host(params), is_leaf=is_shared
    )


@shared
def is_latent(trial: Trial, key: str) -> bool:
    def end_states(sweep: Any) -> Any:
        return sweep(sweep.encode(sweep.hold(sweep.outputs_at_start())))[1]

    return eqx.filter_eval_shape(end_states, layout(trial))[key] is None


def is_rigid(trial: Trial, key: str) -> bool:
    """Whether the operator may work at the case's window length only."""
    operator = trial.operators[key]
    in_samples = isinstance(operator.basis, twt.Samples)
    return operator.learned or bool(operator.window) or not in_samples or is_latent(trial, key)


@shared
def bench(trial: Trial, key: str) -> Bench:
    exact, operator, group = truth(trial), trial.operators[key], groups(trial.system)[key]
    xs, us, last = exact.xs[key], exact.us[key], len(exact.ts) - 1
    steps = len(layout(trial).ts) - 1 if is_rigid(trial, key) else STEPS
    modules, starts = _places(np.concatenate([us, xs], axis=2), trial.rng())
    if is_rigid(trial, key):
        starts = np.minimum(starts, last - 1) // steps * steps
    else:
        starts = np.minimum(starts, max(0, last - steps))
    samples = starts[:, None] + np.arange(steps + 1)
    grid = trial.grid
    ts = grid.t0 + (grid.t1 - grid.t0) * samples / grid.steps
    drives, low, high = (
        us[modules[:, None], np.minimum(samples, last)],
        us.min((0, 1)),
        us.max((0, 1)),
    )
    if not operator.learned:
        # An input that never varies reveals nothing, so it gets a ramp.
        still = high - low <= 1e-9 * np.maximum(peak(us), peak(exact.ys[key]).min())
        rise = still * 0.1 * np.maximum(peak(us), peak(exact.ys[key]).min() or 1)
        drives, high = drives + rise * np.linspace(0.25, 0.75, steps + 1)[:, None], high + rise
    params = take_modules(group.params, modules)
    dtype = np.dtype(dtype_of(trial.system))
    return Bench(
        operator,
        on_host(group.dynamics),
        modules,
        params,
        ts,
        xs[modules, starts],
        drives,
        low,
        high,
        grid.dt,
        dtype,
    )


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
