"""From samples to calls: which inputs are set when, and the steps between."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..._cosim.polynomials import step_means
from ..._model.ticks import whole_steps
from .._native.messages import TIME_RTOL, Piece, Values
from .experiment import Pace
from .ports import Group
from .settings import Settings

_STEP_DIGITS, _DENOMINATOR = 14, 10**6  # with which a step is 0.001 or 1/60, less its round-off
_OUTER = 1 / 2 - 3**0.5 / 6  # the share of a step that its first and its last hold take

Plan = dict[str, Any]  # arguments of `Instance.run`


def holds(convention: str, parts: int) -> list[tuple[int, float]]:
    """A step of `parts` equal parts, as the length of each hold and its weight on the later sample.

    Under `"nearest"` the held input has the mean of the two samples, which gives second order.
    """
    if convention in ("start", "end"):
        return [(parts, float(convention == "end"))]
    halves = [(parts // 2, 0.0), (parts % 2, 0.5), (parts // 2, 1.0)]
    return [(length, weight) for length, weight in halves if length]


def middles(us: np.ndarray) -> np.ndarray:
    """Between holds of its two samples, the value that gives each step the input's mean.

    The three holds then match the input's next moment too, which gives fourth order.
    """
    linear = (us[:-1] + us[1:]) / 2
    return linear + (step_means(us) - linear) / (1 - 2 * _OUTER)


def input_calls(
    groups: Sequence[Group], weights: list[float], us: np.ndarray, settings: Settings, curved: bool
) -> tuple[list[Values], list[list[Values]]]:
    """What is set once, and what before each hold of every step."""
    once: list[Values] = []
    before: list[list[Values]] = [[] for _ in weights]
    for group in groups if len(us) > 1 else []:
        for sets, weight in zip(before, [0.0] if group.discrete else weights, strict=False):
            if weight == 0 and weights[-1] == 1 and not group.discrete:
                # Each later step begins with the value that the one before ended with.
                once.append(group.encode(us[:1], settings))
            elif weight in (0, 1):
                sets.append(group.encode(us[1:] if weight else us[:-1], settings))
            else:
                held = group.in_range(middles(us), us) if curved else (us[:-1] + us[1:]) / 2
                sets.append(group.encode(held, settings))
    return once, before


def free_steps(ts: np.ndarray, count: int, fixed: float | None) -> np.ndarray:
    """The time and the size of each step's `count` holds. `fixed` is the steps' common size."""
    starts, ends = ts[:-1], ts[1:]
    steps = np.empty((len(starts), 2 * count))
    steps[:, 0] = starts
    if count == 2:
        steps[:, 2] = (starts + ends) / 2
    elif count == 3:
        outer = _OUTER * (ends - starts)
        steps[:, 2], steps[:, 4] = starts + outer, ends - outer
    steps[:, 1:-1:2], steps[:, -1] = steps[:, 2::2] - steps[:, :-2:2], ends - steps[:, -2]
    if fixed is not None:
        steps[:, 1::2] = fixed / count
    return steps


def paced_steps(ts: np.ndarray, lengths: list[int], pace: Pace) -> tuple[np.ndarray, list[int]]:
    """The same for holds of `lengths` ticks, and the calls of doStep in each."""
    steps, ticks = np.empty((len(ts) - 1, 2 * len(lengths))), np.array(lengths)
    steps[:, ::2] = ts[:-1, None] + (pace.step * (ticks.cumsum() - ticks) + pace.shift)
    steps[:, 1::2] = pace.step * (1 if pace.one_per_call else ticks)
    return steps, lengths if pace.one_per_call else [1] * len(lengths)


def plan(
    groups: Sequence[Group],
    convention: str,
    ts: np.ndarray,
    us: np.ndarray,
    settings: Settings,
    pace: Pace | None,
    fixed: float | None,
) -> Plan:
    """`fixed` is the step of an FMU that cannot vary it."""
    if all(group.discrete for group in groups):
        convention = "start"
    # Three holds differ in length. An FMU that cannot take that gets those of "nearest".
    curved = convention == "cubic" and pace is None and fixed is None
    if pace is None or len(ts) == 1:
        weights = [weight for _, weight in holds(convention, 2 + curved)]
        steps, calls = free_steps(ts, len(weights), fixed), [1] * len(weights)
    else:
        found = holds(convention, whole_steps(spacing(ts), pace.per_hold * pace.step))
        weights = [weight for _, weight in found]
        steps, calls = paced_steps(ts, [pace.per_hold * length for length, _ in found], pace)
    once, before = input_calls(groups, weights, us, settings, curved)
    pieces: list[Piece] = list(zip(before, calls, strict=True))
    return {"once": once, "pieces": pieces, "steps": steps}


def spacing(ts: np.ndarray) -> float:
    """The mean step, or a simpler number within the round-off of the times."""
    mean = float(ts[-1] - ts[0]) / (len(ts) - 1)
    simpler = (
        float(Fraction(mean).limit_denominator(_DENOMINATOR)),
        float(f"{mean:.{_STEP_DIGITS}g}"),
    )
    round_off = slack(ts, 0) / (len(ts) - 1)
    return next((each for each in simpler if abs(each - mean) <= round_off), mean)


def slack(ts: np.ndarray, span: float) -> float:
    """How far apart two times may be and still count as one. A difference rounds both ends."""
    return TIME_RTOL * span + 4 * float(np.spacing(max(abs(ts[0]), abs(ts[-1]))))
