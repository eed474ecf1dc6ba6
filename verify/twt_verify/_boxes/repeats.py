"""Whether a module answers the same question in the same way."""

from typing import NamedTuple

import numpy as np

from .._context import CheckContext, cached
from .probe import Probe, relative

_STEPS = 64
_ROUGH = 1.0  # the fourth differences of noise exceed its third; those of a resolved curve do not
_VISIBLE = 1e-4  # of a difference: third differences below it are the integrator's own jitter


class Repeats(NamedTuple):
    """The largest change in any output between equal runs, relative to that output's size."""

    noise: float  # that is rough in time
    drift: float  # that is smooth, between runs from separate copies of a state
    overwritten: float  # in a second run from the very same state


@cached
def repeats(context: CheckContext, key: str, module: int) -> Repeats:
    probe = Probe(context=context, key=key, module=module)
    found = [_repeats_from(probe, probe.x0, 0)]
    if probe.member.resumable and (middle := probe.steps // 2):
        _, state = probe.run_from(probe.x0, 0, probe.us[: middle + 1])
        found.append(_repeats_from(probe, state, middle))
    return Repeats(*map(float, np.max(found, axis=0)))


def _repeats_from(probe: Probe, state: object, start: int) -> Repeats:
    us = probe.us[start : start + _STEPS + 1]
    first, _ = probe.run_from(probe.copy(state), start, us)
    # A run on other inputs in between, as in a solve, leaves its mark on any hidden state.
    probe.run_from(probe.copy(state), start, us + probe.swing(us, probe.moving_channels()) / 2)
    second, _ = probe.run_from(state, start, us)
    third, _ = probe.run_from(state, start, us)
    changes, rough = relative(second - first, first), _is_rough(second - first)
    return Repeats(
        noise=np.max(changes * rough),
        drift=np.max(changes * ~rough),
        overwritten=relative(third - second, first).max(),
    )


def _is_rough(change: np.ndarray) -> np.ndarray:
    if len(change) < 6:
        return np.ones(change.shape[1], bool)
    third, fourth = (np.median(np.abs(np.diff(change, n, axis=0)), axis=0) for n in (3, 4))
    return (fourth > _ROUGH * third) & (third > _VISIBLE * np.abs(change).max(0))


def roughness(probe: Probe, share: float) -> np.ndarray:
    """Each output's second difference, over inputs that differ by `share` of their range."""
    us = probe.us[: _STEPS + 1]
    nudge = share * probe.swing(us, probe.moving_channels())
    runs = [probe.run(us + n * nudge) for n in range(3)]
    return relative((runs[0] + runs[2]) / 2 - runs[1], runs[1])
