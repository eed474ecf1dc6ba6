"""The coupled system's true trajectory, and how far it can be predicted."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

import twt
from twt._arrays import cast
from twt._system import couple, groups
from twt._windows import first_window

from .._finding import Skip
from .._trial import Trial, shared
from .compiling import on_host, quickly
from .errors import error, peak, ratio, unit
from .tight import finite_samples, integrate_tightly

Waveforms = dict[str, np.ndarray]  # module type -> (modules, samples, channels)

_NUDGE = 1e-7  # far above the reference's error, and still linear after much growth
_CHAOTIC = 1e3  # growth of a nudge beyond which errors say more of the system than of the solve
_PREDICTABLE = 1e2  # growth up to which such a system is compared


class Truth(NamedTuple):
    """States, outputs and inputs, for as long as they are finite."""

    ts: np.ndarray
    xs: Waveforms
    ys: Waveforms
    us: Waveforms


class Horizon(NamedTuple):
    """The samples on which trajectories can be compared, and the growth of a nudge over them."""

    samples: int
    growth: float
    remark: str


def _inputs_and_outputs(system: twt.System, t: Array, xs: dict[str, Array]) -> Any:
    ys = {key: group.at(xs[key]).outputs(t) for key, group in groups(system).items()}
    return couple(system, t, ys), ys


def _rate(args: Any, n: Array, theta: Array, xs: dict[str, Array]) -> dict[str, Array]:
    system, ts = args
    h = ts[n + 1] - ts[n]
    t = ts[n] + theta * h
    us, _ = _inputs_and_outputs(system, t, xs)
    return {key: h * group.at(xs[key]).rates(t, us[key]) for key, group in groups(system).items()}


@quickly
def _observe(system: twt.System, ts: Any, xs: Waveforms) -> Any:
    return jax.vmap(lambda t, xs: _inputs_and_outputs(system, t, xs), (0, 1), 1)(ts, xs)


def _trajectory(trial: Trial, x0: dict[str, Any]) -> Truth:
    grid, system = trial.grid, on_host(trial.system)
    ts = grid.t0 + (grid.t1 - grid.t0) * np.arange(grid.steps + 1) / grid.steps
    xs = integrate_tightly(_rate, (system, ts), on_host(x0), grid.steps)
    with jax.enable_x64(True):
        us, ys = _observe(cast(system, np.float64), ts, xs)
    end = finite_samples((xs, ys, us))
    return Truth(ts[:end], *first(end, (xs, ys, us)))


def first(samples: int, waveforms: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[:, :samples], waveforms)


@shared
def truth(trial: Trial) -> Truth:
    layout(trial)  # wrong shapes are reported there in the user's terms
    found = _trajectory(trial, trial.by_type(trial.system.x0))
    if len(found.ts) < 2:
        raise Skip("No reference exists: diffrax cannot take the system through its first step.")
    return found


@shared
def layout(trial: Trial) -> Any:
    """The shapes of the first window's sweep."""
    return eqx.filter_eval_shape(
        first_window, trial.system, trial.grid, trial.operators, trial.case.window
    )


@shared
def horizon(trial: Trial) -> Horizon:
    exact, rng = truth(trial), trial.rng()
    # Each state moves towards one that it visits, which keeps it in the field's domain.
    x0 = {}
    for key, xs in exact.xs.items():
        toward = np.sign(xs.mean(1) - xs[:, 0]) * rng.uniform(0.5, 1, xs[:, 0].shape)
        x0[key] = xs[:, 0] + _NUDGE * peak(xs) * toward
    twin = _trajectory(trial, x0)
    samples = min(len(exact.ts), len(twin.ts))
    growth = np.zeros(samples)
    for a, b in zip(*(first(samples, each.ys).values() for each in (exact, twin)), strict=True):
        apart, whole = (((y / unit(a)) ** 2).sum(0).cumsum(0) ** 0.5 for y in (a - b, a))
        growth = np.maximum(
            growth,
            ratio(apart, whole[-1] * np.linspace(0, 1, samples + 1)[1:, None] ** 0.5).max(1)
            / _NUDGE,
        )
    if growth.max() > _CHAOTIC:
        samples = max(2, int(np.argmax(growth > _PREDICTABLE)))
        why = f"a nudge to x0 later grows {growth.max():.0e}-fold"
    else:
        why = "the reference ends there"
    remark = f"Compared up to t = {exact.ts[samples - 1]:.4g}, since {why}."
    return Horizon(
        samples, max(1.0, growth[:samples].max()), remark * (samples <= trial.grid.steps)
    )


def distance(trial: Trial, ys: Waveforms, reference: Waveforms) -> float:
    """The relative error of `ys`, as far as both go and the system is predictable."""
    lengths = [leaf.shape[1] for leaf in jax.tree.leaves((ys, reference))]
    return error(*first(min(horizon(trial).samples, *lengths), (ys, reference)))
