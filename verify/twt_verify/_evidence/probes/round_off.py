"""How many digits an operator keeps, and probes in float64 whose step can be refined."""

from typing import NamedTuple

import numpy as np

import twt

from ..._finding import NotApplicable, Skip
from ..context import CheckContext, cached, is_latent
from ..norms import channel_scale
from .windows import ProbeWindows, Response, flatten, probe_windows

_LARGE = 0.03  # a relative change that survives any plausible rounding
_NOISE_LIMIT = 1e-10  # noise above this would pass for the effects that refined probes look for
_SINGLE_STEP_LEVEL = 4  # levels of refinement at which an adaptive operator takes a single step
_LEAST_DEPTH = 7  # levels of refinement that those probes need


class RoundOff(NamedTuple):
    noise: float  # relative, in the response to a smooth change
    ignored: float  # a relative change of the outputs that was due and did not come, or 0
    argument: str  # the one whose change was ignored


def measure_round_off(probes: ProbeWindows, rng: np.random.Generator, smallest: float) -> RoundOff:
    """Measure round-off, and whether a relative change of `smallest` in the outputs gets lost."""
    base, eps = probes.run(), float(np.finfo(probes.dtype).eps)
    directions = {
        "x0": probes.x0 * rng.uniform(-1, -0.5, probes.x0.shape),
        "us": probes.inward_swing() * rng.uniform(0.5, 1, probes.us.shape),
    }

    def moved(amount: np.ndarray | float, *names: str) -> Response:
        shifts = {name: (directions[name].T * amount).T for name in names}
        return probes.replace(
            **{name: getattr(probes, name) + shifts[name] for name in names}
        ).run()

    # A fourth difference cancels all that is smooth. The median ignores the odd probe on a kink.
    spacing = max(3e-7, 300 * eps)  # above float32's quantum
    line = [flatten(moved(n * spacing, *directions), base) for n in range(5)]
    noise = float(np.nanmedian(np.abs(np.diff(line, 4, axis=0))[0].max(1))) / 70**0.5

    for name in directions:
        change = np.abs((moved(_LARGE, name).ys - base.ys) / channel_scale(base.ys)).max((1, 2))
        amount = np.clip(_LARGE * smallest / change, 100 * eps, _LARGE)
        responsive = change > 1e3 * smallest
        unmoved = (moved(np.nan_to_num(amount), name).ys == base.ys).all((1, 2))
        if responsive.sum() >= 2 and unmoved[responsive].mean() > 0.7:
            return RoundOff(noise=noise, ignored=smallest, argument=name)
    return RoundOff(noise=noise, ignored=0.0, argument="")


def operator_round_off(probes: ProbeWindows, rng: np.random.Generator, smallest: float) -> RoundOff:
    """`measure_round_off`, without blaming the operator for a piecewise constant equation."""
    found = measure_round_off(probes, rng, smallest)
    if (
        found.ignored
        and measure_round_off(probes.replace(operator=twt.RK4()), rng, smallest).ignored
    ):
        return found._replace(ignored=0.0)
    return found


class RefinableProbes(NamedTuple):
    probes: ProbeWindows
    eps: float  # the round-off under a constant input and a short step
    jitter: float  # the same on the case's own windows, where adaptive steps add to it

    @property
    def is_noise_free(self) -> bool:
        return self.jitter < _NOISE_LIMIT


@cached
def refinable_probes(context: CheckContext, key: str) -> RefinableProbes:
    """The windows in float64 with their round-off, for checks that shrink the step towards zero."""
    if context.operators[key].learned:
        raise NotApplicable(
            "A learned operator works at one step size, and this check refines the step."
        )
    probes = probe_windows(context, key).replace(dtype=np.dtype(np.float64))
    eps = np.finfo(np.float64).eps
    try:
        found = operator_round_off(probes, context.rng(), 1e4 * float(eps))
    except Exception as error:
        if probe_windows(context, key).dtype == np.float64:
            raise
        raise Skip("This check needs float64, in which the operator does not run.") from error
    floor = found.noise
    if not floor < _NOISE_LIMIT:
        floor = measure_round_off(
            probes.with_constant_input().refined(_SINGLE_STEP_LEVEL), context.rng(), 1.0
        ).noise
    if found.ignored or not floor < _NOISE_LIMIT:
        raise Skip("The operator's answers are too noisy in float64 for this check to decide.")
    if probes.max_refinement < _LEAST_DEPTH:
        raise Skip("The times are too large against the step for it to be refined.")
    return RefinableProbes(
        probes=probes, eps=max(float(eps), floor), jitter=max(float(eps), found.noise)
    )


def refinable_probes_with_state(context: CheckContext, key: str) -> RefinableProbes:
    if is_latent(context, key):
        raise NotApplicable("The operator returns no final state `x1`, which this check needs.")
    return refinable_probes(context, key)
