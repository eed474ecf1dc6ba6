"""Which samples of its input an operator reads, and when."""

from typing import NamedTuple

import numpy as np

import twt
from twt._operators.conventions import ORDERS

from .._finding import Skip
from .._trial import Trial, shared
from .bench import Bench, bench, is_latent
from .errors import ratio, unit
from .ideal import ideal, ideal_response, response
from .noise import precise

# In steps: how far before the middle of a step each convention's input lies, on average.
LAGS = {"start": 0.5, "end": -0.5, "linear": 0.0, "cubic": 0.0}
LAG_LIMIT = 0.03  # three times what the extrapolation below settles to
LEAK_LIMIT = 1e-4  # of the response; an adaptive step size leaks at its tolerance, far below

# In steps²: the variance that reading adds to a parabola. Holding or joining samples adds 1/6, or
# 1/4 at a step's middle. A cubic adds none, or −1/12 at the middle.
_SPREADS = {"start": (0.1, 0.26), "end": (0.1, 0.26), "linear": (0.03, 0.26), "cubic": (-0.1, 0.03)}
_SPLINE_DECAY = 0.3  # per sample, of a cubic spline's reach: 2 − √3 = 0.27
_SWING = 0.03  # of the input's range: large, so that adaptive steps notice it, and still linear
_MOST_CHANNELS = 6
_EXPLAINED = 0.95  # share of the squared error that a shift must explain to be named


class Reading(NamedTuple):
    """The first two moments in time of the weights with which one input reaches the state."""

    channel: int
    lag: float
    spread: float


def _moments(probes: Bench, channel: int, eps: float) -> np.ndarray:
    """The gain, lag and spread of each probe and state, from a constant, a ramp and a parabola."""
    middle, steps = (probes.low + probes.high) / 2, probes.steps
    base = probes.steady(middle + 0.9 * (probes.us[:, 0] - middle))
    swing = _SWING * (probes.high - probes.low) * (np.arange(len(middle)) == channel)
    z = np.linspace(-1, 1, steps + 1)[:, None]
    gain, ramp, parabola = (
        base.but(us=base.us + swing * z**power).run().x1
        - base.but(us=base.us - swing * z**power).run().x1
        for power in range(3)
    )
    gain = np.where(np.abs(gain) > 1e3 * steps**2 * eps * np.abs(probes.x0), gain, np.nan)
    return np.stack([gain, -ramp / gain * steps / 2, (parabola / gain - 1 / 3) * steps**2 / 4])


def _reading(probes: Bench, channel: int, eps: float) -> Reading | None:
    """Shrink the step until the weights are those of the operator's stencil alone."""
    coarse, before = _moments(probes.refined(1), channel, eps), np.full(2, np.nan)
    for level in range(2, probes.depth + 1):
        fine = _moments(probes.refined(level), channel, eps)
        direct = np.abs(coarse[0] / fine[0] - 4) < 0.5  # the input drives this state itself
        estimate = np.median(((4 * fine - coarse) / 3)[1:, direct], axis=1)
        if (np.abs(estimate - before) < LAG_LIMIT / 3).all():
            return Reading(channel, *estimate)
        if np.isnan(fine[0]).all():
            break
        coarse, before = fine, estimate
    return None


def fitted_shift(miss: np.ndarray, one_step: np.ndarray) -> float:
    """The shift, in steps, that explains the error `miss`, or 0 if none does."""
    miss, one_step = np.nan_to_num([miss.ravel(), one_step.ravel()], posinf=0, neginf=0)
    shift = float(ratio(miss @ one_step, one_step @ one_step))
    return shift if shift * (miss @ one_step) > _EXPLAINED * (miss @ miss) else 0.0


def _fitted_reading(trial: Trial, key: str) -> Reading:
    """Where a shorter step is barred, latent or noisy: does a shift explain the error?"""
    probes, exact = bench(trial, key), ideal_response(trial, key).ys

    def error_squared(miss: np.ndarray) -> np.ndarray:
        return np.sum((miss / unit(exact)) ** 2, axis=(1, 2))

    earlier = ideal(probes.but(us=probes.us - 0.5 * np.gradient(probes.us, axis=1))).ys
    miss, one_step = response(trial, key).ys - exact, 2 * (earlier - exact)
    for convention in ("start", "end", "cubic"):  # tried in full, and probe by probe, for jumps
        left = response(trial, key).ys - ideal(probes.but(operator=twt.RK4(convention))).ys
        if np.nanmedian(error_squared(left) / error_squared(miss)) < 1 - _EXPLAINED:
            return Reading(0, LAGS[convention], np.nan)
    shift = fitted_shift(miss / unit(exact), one_step / unit(exact))
    # Only half steps, since an honest scheme's own error can mimic a small shift.
    halves = round(2 * shift) if abs(2 * shift - round(2 * shift)) < 0.2 else 0
    return Reading(0, LAGS[probes.operator.convention] + halves / 2, np.nan)


@shared
def readings(trial: Trial, key: str) -> list[Reading]:
    if trial.operators[key].learned or is_latent(trial, key) or not precise(trial, key).is_quiet:
        return [_fitted_reading(trial, key)]
    probes, eps, _ = precise(trial, key)
    channels = np.sort(trial.rng().permutation(len(probes.low))[:_MOST_CHANNELS])
    found = [reading for channel in channels if (reading := _reading(probes, channel, eps))]
    if not found:
        raise Skip("No input has a measurable effect on the state.")
    return found


@shared
def step_responses(trial: Trial, key: str) -> dict[int, np.ndarray]:
    """For a few samples, the relative change of each output sample when the input rises there."""
    probes, eps = bench(trial, key), trial.eps
    if not trial.operators[key].learned:
        probes, _, eps = precise(trial, key)
    base, steps = probes.run().ys, probes.steps
    rise = 0.1 * probes.inward()[:, -1:]
    found = {}
    for cut in sorted({1, min(4, steps), (steps + 1) // 2, (3 * steps + 3) // 4, steps}):
        later = rise * (np.arange(steps + 1) >= cut)[:, None]
        full, half = (
            (probes.but(us=probes.us + f * later).run().ys - base) / unit(base) for f in (1, 0.5)
        )
        # A true dependence is proportional to the rise. The jitter of adaptive steps is not.
        early = [
            np.linalg.norm(part[:, : cut + 1], axis=(1, 2)) for part in (full - 2 * half, full)
        ]
        real = (early[0] < 0.3 * early[1])[:, None] | (np.arange(steps + 1) > cut)
        size = np.abs(full).max(2)
        found[cut] = np.where(real & (size > 1e3 * eps), size, 0)
    return found


def leak(trial: Trial, key: str, convention: str, spread: float = 0.0) -> float:
    """The response before it is due under `convention`, as a share of the whole response."""
    responses = step_responses(trial, key)
    whole = np.max([each.max(1) for each in responses.values()], axis=0)
    leaks = [0.0]
    for cut, sizes in responses.items():
        ahead = cut - np.arange(sizes.shape[1])  # samples by which an output precedes the rise
        allowed = 1.0 * (ahead < (0 if convention == "start" else 1))
        if convention == "cubic" and cut < 4:  # the first steps read the first four samples
            allowed[1:] = 1
        elif convention == "cubic" and not spread > _SPREADS["linear"][1]:  # centred, or a spline
            allowed[1:] = _SPLINE_DECAY ** np.maximum(ahead[1:] - 1, 0)
        shares = (ratio(sizes, whole[:, None]) - allowed).max(1)[whole > 0]
        leaks.append(np.median(shares) if len(shares) else 0.0)
    return float(max(leaks))


@shared
def behaviour(trial: Trial, key: str) -> str:
    """The convention that the operator has: the declared one, unless it matches another."""
    operator = trial.operators[key]
    exact_in_samples = not operator.learned and isinstance(operator.basis, twt.Samples)

    def matches(convention: str) -> bool:
        low, high = _SPREADS[convention]
        if (
            operator.order or ORDERS[operator.convention]
        ) <= 2 and convention == operator.convention:
            high = _SPREADS["linear"][1]  # a scheme of low order may see only the samples
        return all(
            abs(each.lag - LAGS[convention]) <= LAG_LIMIT
            and not (each.spread < low or each.spread > high)
            for each in readings(trial, key)
        )

    for convention in dict.fromkeys([operator.convention, *LAGS]):
        if matches(convention) and not (
            exact_in_samples and leak(trial, key, convention) > LEAK_LIMIT
        ):
            return convention
        if matches(convention) and convention == operator.convention:
            break
    return operator.convention
