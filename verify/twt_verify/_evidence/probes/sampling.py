"""Which samples of its input an operator reads, and when."""

from typing import NamedTuple

import numpy as np

import twt
from twt.internal import CONVENTION_ORDERS

from ..._finding import Skip
from ..context import CheckContext, cached, is_latent
from ..norms import channel_scale, ratio
from .exact import cached_exact_response, exact_response
from .round_off import refinable_probes
from .windows import REFINEMENT, ProbeWindows, operator_response, probe_windows

# In steps: how far before the middle of a step each convention's input lies, on average.
LAGS = {"start": 0.5, "end": -0.5, "linear": 0.0, "cubic": 0.0, "nearest": 0.0}
LAG_SETTLED = 0.01  # steps; what the extrapolation to a zero step settles to
LAG_LIMIT = 3 * LAG_SETTLED
LEAK_LIMIT = 1e-4  # of the response; an adaptive step size leaks at its tolerance, far below

# In steps²: the variance that reading adds to a parabola. Holding or joining samples adds 1/6, or
# 1/4 at a step's middle. A cubic adds none, or −1/12 at the middle.
_SPREADS = {
    "start": (0.1, 0.26),
    "end": (0.1, 0.26),
    "linear": (0.03, 0.26),
    "cubic": (-0.1, 0.03),
    "nearest": (0.1, 0.26),
}
_SPLINE_DECAY = 0.3  # per sample, of a cubic spline's reach: 2 − √3 = 0.27
_SWING = 0.03  # of the input's range: large, so that adaptive steps notice it, and still linear
_MOST_CHANNELS = 6
_EXPLAINED = 0.95  # share of the squared error that a shift must explain to be named


class InputMoments(NamedTuple):
    """The first two moments in time of the weights with which one input reaches the state."""

    channel: int
    lag: float
    spread: float


def _moments(probes: ProbeWindows, channel: int, eps: float) -> np.ndarray:
    """The gain, lag and spread of each probe and state, from a constant, a ramp and a parabola."""
    middle, steps = (probes.low + probes.high) / 2, probes.steps
    base = probes.with_constant_input(middle + 0.9 * (probes.us[:, 0] - middle))
    swing = _SWING * (probes.high - probes.low) * (np.arange(len(middle)) == channel)
    z = np.linspace(-1, 1, steps + 1)[:, None]
    gain, ramp, parabola = (
        base.replace(us=base.us + swing * z**power).run().x1
        - base.replace(us=base.us - swing * z**power).run().x1
        for power in range(3)
    )
    gain = np.where(np.abs(gain) > 1e3 * steps**2 * eps * np.abs(probes.x0), gain, np.nan)
    return np.stack([gain, -ramp / gain * steps / 2, (parabola / gain - 1 / 3) * steps**2 / 4])


def _refined_moments(probes: ProbeWindows, channel: int, eps: float) -> InputMoments | None:
    """Shrink the step until the weights are those of the operator's stencil alone."""
    coarse, before = _moments(probes.refined(1), channel, eps), np.full(2, np.nan)
    for level in range(2, probes.max_refinement + 1):
        fine = _moments(probes.refined(level), channel, eps)
        direct = (
            np.abs(coarse[0] / fine[0] - REFINEMENT) < 0.5
        )  # the input drives this state itself
        estimate = np.median(((REFINEMENT * fine - coarse) / (REFINEMENT - 1))[1:, direct], axis=1)
        if (np.abs(estimate - before) < LAG_SETTLED).all():
            return InputMoments(channel=channel, lag=estimate[0], spread=estimate[1])
        if np.isnan(fine[0]).all():
            break
        coarse, before = fine, estimate
    return None


def fitted_shift(miss: np.ndarray, one_step: np.ndarray) -> float:
    """The shift, in steps, that explains the error `miss`, or 0 if none does."""
    miss, one_step = np.nan_to_num([miss.ravel(), one_step.ravel()], posinf=0, neginf=0)
    shift = float(ratio(miss @ one_step, one_step @ one_step))
    return shift if shift * (miss @ one_step) > _EXPLAINED * (miss @ miss) else 0.0


def _fitted_moments(context: CheckContext, key: str) -> InputMoments:
    """Where a shorter step is barred, latent or noisy: does a shift explain the error?"""
    probes, exact = probe_windows(context, key), cached_exact_response(context, key).ys

    def error_squared(miss: np.ndarray) -> np.ndarray:
        return np.sum((miss / channel_scale(exact)) ** 2, axis=(1, 2))

    earlier = exact_response(probes.replace(us=probes.us - 0.5 * np.gradient(probes.us, axis=1))).ys
    miss, one_step = operator_response(context, key).ys - exact, 2 * (earlier - exact)
    for convention in ("start", "end", "cubic"):  # tried in full, and probe by probe, for jumps
        left = (
            operator_response(context, key).ys
            - exact_response(probes.replace(operator=twt.RK4(convention))).ys
        )
        if np.nanmedian(error_squared(left) / error_squared(miss)) < 1 - _EXPLAINED:
            return InputMoments(channel=0, lag=LAGS[convention], spread=np.nan)
    shift = fitted_shift(miss / channel_scale(exact), one_step / channel_scale(exact))
    # Only half steps, since a correct scheme's own error can mimic a small shift.
    halves = round(2 * shift) if abs(2 * shift - round(2 * shift)) < 0.2 else 0
    return InputMoments(channel=0, lag=LAGS[probes.operator.convention] + halves / 2, spread=np.nan)


@cached
def input_moments(context: CheckContext, key: str) -> list[InputMoments]:
    if (
        context.operators[key].learned
        or is_latent(context, key)
        or not refinable_probes(context, key).is_noise_free
    ):
        return [_fitted_moments(context, key)]
    probes, eps, _ = refinable_probes(context, key)
    channels = np.sort(context.rng().permutation(len(probes.low))[:_MOST_CHANNELS])
    found = [reading for channel in channels if (reading := _refined_moments(probes, channel, eps))]
    if not found:
        raise Skip("No input has a measurable effect on the state.")
    return found


@cached
def step_responses(context: CheckContext, key: str) -> dict[int, np.ndarray]:
    """For a few samples, the relative change of each output sample when the input rises there."""
    probes, eps = probe_windows(context, key), context.eps
    if not context.operators[key].learned:
        probes, _, eps = refinable_probes(context, key)
    base, steps = probes.run().ys, probes.steps
    rise = 0.1 * probes.inward_swing()[:, -1:]
    found = {}
    for cut in sorted({1, min(4, steps), (steps + 1) // 2, (3 * steps + 3) // 4, steps}):
        later = rise * (np.arange(steps + 1) >= cut)[:, None]
        full, half = (
            (probes.replace(us=probes.us + f * later).run().ys - base) / channel_scale(base)
            for f in (1, 0.5)
        )
        # A true dependence is proportional to the rise. The jitter of adaptive steps is not.
        early = [
            np.linalg.norm(part[:, : cut + 1], axis=(1, 2)) for part in (full - 2 * half, full)
        ]
        real = (early[0] < 0.3 * early[1])[:, None] | (np.arange(steps + 1) > cut)
        size = np.abs(full).max(2)
        found[cut] = np.where(real & (size > 1e3 * eps), size, 0)
    return found


def leak(context: CheckContext, key: str, convention: str, spread: float = 0.0) -> float:
    """The response before it is due under `convention`, as a share of the whole response."""
    responses = step_responses(context, key)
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


@cached
def measured_convention(context: CheckContext, key: str) -> str:
    """The convention that the operator has: the declared one, unless it matches another."""
    operator = context.operators[key]
    exact_in_samples = not operator.learned and isinstance(operator.basis, twt.Samples)

    def matches(convention: str) -> bool:
        low, high = _SPREADS[convention]
        if (
            operator.order or CONVENTION_ORDERS[operator.convention]
        ) <= 2 and convention == operator.convention:
            high = _SPREADS["linear"][1]  # a scheme of low order may see only the samples
        return all(
            abs(each.lag - LAGS[convention]) <= LAG_LIMIT
            and not (each.spread < low or each.spread > high)
            for each in input_moments(context, key)
        )

    for convention in dict.fromkeys([operator.convention, *LAGS]):
        if matches(convention) and not (
            exact_in_samples and leak(context, key, convention) > LEAK_LIMIT
        ):
            return convention
        if matches(convention) and convention == operator.convention:
            break
    return operator.convention
