"""Whether the operator solves the system's equation."""

import numpy as np

from .._evidence.context import CheckContext
from .._evidence.differences import perturbed, random_direction
from .._evidence.limits import ROUND_OFF, SAFETY
from .._evidence.norms import peak, percent, ratio
from .._evidence.probes.round_off import refinable_probes, refinable_probes_with_state
from .._evidence.probes.windows import ProbeWindows
from .._finding import Measurement
from .per_module import for_each_type

_CONSISTENT = 1e-4  # relative; a tenth of the smallest fault that we set out to catch
_PARAMETER_CHANGE = 0.02  # relative; far above `_CONSISTENT`, and within any field's domain
_FIRST_REFINEMENT = 3  # a step 64 times shorter, at which the field barely drifts in a window
_PLATEAU = 2  # an error that changes less with a 16 times shorter step does not come from the step
_SMALLEST_OUTPUT = 0.01  # of its movement in a window: the scale of an output that starts at zero


def _rates(probes: ProbeWindows, eps: float) -> np.ndarray:
    """The true field, the operator's miss of it, the field's drift in the window, and round-off."""
    t0, t1, x0, u = probes.ts[:, 0], probes.ts[:, -1], probes.x0, probes.us[:, 0]
    span = (t1 - t0)[:, None]
    start = probes.equation(t0, x0, u)[0]
    end = probes.equation(t1, x0 + span * probes.equation(t1, x0 + span * start, u)[0], u)[0]
    miss = (probes.run().x1 - x0) / span - start
    return np.stack([start, miss, end - start, ROUND_OFF * eps * np.abs(x0) / probes.dt])


@for_each_type
def field(context: CheckContext, key: str) -> Measurement:
    """As the step shrinks, the state moves at the field's rate, at any input and parameters."""
    probes, eps, _ = refinable_probes_with_state(context, key)
    others = perturbed(
        probes.params, random_direction(probes.params, context.rng()), _PARAMETER_CHANGE
    )
    variants = [
        probes.with_constant_input(),
        probes.with_constant_input(probes.low),
        probes.with_constant_input(probes.high),
        probes.with_constant_input().replace(params=others),
    ]
    places = [
        "on the trajectory",
        "at the lowest input that the case reaches",
        "at the highest input that the case reaches",
        f"once the parameters change by {_PARAMETER_CHANGE:.0%}",
        "in its response to the input",
    ]
    unsettled, before, excess = np.array(True), np.inf, np.zeros(1)
    for level in range(_FIRST_REFINEMENT, probes.max_refinement + 1, 2):
        rates = [_rates(each.refined(level), eps) for each in variants]
        # The difference of two inputs shows a wrong gain, however weak the coupling.
        rates.append(rates[2] - rates[1] * np.array([1, 1, 1, -1])[:, None, None])
        scale, miss, drift, noise = np.array(
            [[peak(part) for part in each] for each in rates]
        ).swapaxes(0, 1)
        # Any consistent scheme misses by no more than the field drifts, and by ever less.
        unexplained = ratio(np.maximum(miss - SAFETY * drift - noise, 0), scale)
        excess = np.maximum(
            excess,
            np.where(
                unsettled & (miss > before / _PLATEAU) & (miss < _PLATEAU * before), unexplained, 0
            ),
        )
        unsettled = unsettled & (miss > _CONSISTENT * scale) & (miss > noise)
        before = miss
        if not unsettled.any():
            break
    worst = float(excess.max())
    if worst <= _CONSISTENT:
        return Measurement(worst, _CONSISTENT)
    place = int(np.argmax(excess.max(1) > _CONSISTENT))
    state = int(excess[place].argmax())
    return Measurement(
        excess[place, state],
        _CONSISTENT,
        f"However short the step, the operator's rate of x[{state}] is off the field's by "
        f"{percent(excess[place, state])} {places[place]}.",
    )


@for_each_type
def output(context: CheckContext, key: str) -> Measurement:
    """In a very short window, every sample of `ys` is the system's output of `x0`."""
    probes = refinable_probes(context, key).probes
    coarse, short = (
        probes.with_constant_input().refined(level)
        for level in (probes.max_refinement - 2, probes.max_refinement)
    )
    ys, expected = short.run().ys, short.output(short.ts[:, 0], short.x0)[:, None]
    movement = np.ptp(coarse.run().ys[:, probes.steps // 2 :], axis=1, keepdims=True)
    misses = ratio(
        peak(np.maximum(np.abs(ys - expected) - movement, 0)),
        peak(expected) + peak(np.ptp(probes.run().ys, axis=1)) * _SMALLEST_OUTPUT,
    )
    return Measurement(
        misses.max(),
        _CONSISTENT,
        f"Before the state has moved, y[{misses.argmax()}] is already {percent(misses.max())} off "
        "the system's output.",
    )
