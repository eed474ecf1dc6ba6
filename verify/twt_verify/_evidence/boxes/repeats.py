"""Whether a module answers the same question in the same way."""

from typing import NamedTuple

import numpy as np

from ..norms import channel_scale
from .probe import Probe, cached_for_probe, relative

_STEPS, _FEWEST_SAMPLES = 64, 8
_ROUGH = 1.0  # the fourth differences of noise exceed its third; those of a resolved curve do not
_VISIBLE = 1e-4  # of a difference: third differences below it are the integrator's own jitter


class Repeats(NamedTuple):
    """The largest change in any output between equal runs, relative to that output's size."""

    noise: float  # that is rough in time
    drift: float  # that is smooth, between runs from separate copies of a state
    overwritten: float  # in a second run from the very same state


@cached_for_probe
def repeats(probe: Probe) -> Repeats:
    found = [_repeats_from(probe, probe.x0, 0, _STEPS if probe.member.resumable else probe.steps)]
    in_state = 0.0
    for start in _starts(probe) if probe.member.resumable else ():
        before, us = probe.us[: start + 1], probe.us[start : start + _STEPS + 1]
        (first, resumed), (second, twin) = (_in_two_runs(probe, before, us) for _ in range(2))
        found.append(_repeats_from(probe, probe.run_from(probe.x0, 0, before)[1], start, _STEPS))
        if np.array_equal(first, second):  # so only the states between the runs can differ
            in_state = max(in_state, relative(twin - resumed, resumed).max())
    worst = Repeats(*map(float, np.max(found, axis=0)))
    return worst if any(worst) else worst._replace(noise=float(in_state))


def _in_two_runs(probe: Probe, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
    ys, state = probe.run_from(probe.x0, 0, before)
    return ys, probe.run_from(state, len(before) - 1, after)[0]


def _starts(probe: Probe) -> set[int]:
    """The middle, and just after the inputs move most, since a module at rest shows nothing."""
    moves = (np.abs(np.diff(probe.us, axis=0)) / channel_scale(probe.us)).sum(1)
    liveliest = min(int(moves.argmax()) + _FEWEST_SAMPLES, probe.steps - _FEWEST_SAMPLES)
    return {start for start in (probe.steps // 2, liveliest) if start > 0}


def _repeats_from(probe: Probe, state: object, start: int, steps: int) -> Repeats:
    us = probe.us[start : start + steps + 1]
    first, _ = probe.run_from(probe.copy(state), start, us)
    # A run on other inputs in between, as in a solve, leaves its mark on any hidden state.
    probe.run_from(probe.copy(state), start, us + probe.swing(us, probe.moving_channels()) / 2)
    second, _ = probe.run_from(state, start, us)
    third, _ = probe.run_from(state, start, us)
    changes = relative(second - first, first)
    rough = np.array([_is_rough(change) for change in (second - first).T])
    return Repeats(
        noise=np.max(changes * rough),
        drift=np.max(changes * ~rough),
        overwritten=relative(third - second, first).max(),
    )


def _is_rough(change: np.ndarray) -> bool:
    change = np.trim_zeros(change)
    if len(change) < _FEWEST_SAMPLES:
        return True
    third, fourth = (np.median(np.abs(np.diff(change, n))) for n in (3, 4))
    return bool(fourth > _ROUGH * third and third > _VISIBLE * np.abs(change).max())


def roughness(probe: Probe, share: float) -> np.ndarray:
    """Each output's second difference, over inputs that differ by `share` of their range."""
    us = probe.us
    nudge = share * probe.swing(us, probe.moving_channels())
    runs = [probe.run(us + n * nudge) for n in range(3)]
    return relative((runs[0] + runs[2]) / 2 - runs[1], runs[1])
