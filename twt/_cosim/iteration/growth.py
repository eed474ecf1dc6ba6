"""Keeping the huge iterates of a long window away from the boxes.

Over a long window the iterates can grow by many orders of magnitude before they converge. A leap
may also be right, as from a guess of zero to 350 K. A trial of a small part of it tells which.
"""

from collections.abc import Callable

import numpy as np

from ..coupling.layout import Blocks

_LEAP = 2.0  # times a port's peak so far
_TRIAL = 0.01  # of a leap: harmless, and still far above a box's noise
_GROWING = 1.5  # by which the next iterate would exceed the leap, if the iterates explode
_MOST_TRIALS = 4  # for one leap; each follows it through one more module
_MOST_LEAPS = 2  # of one port in one window


def peaks(x: Blocks) -> np.ndarray:
    return np.concatenate([abs(block).max((1, 2)) for block in x.values()])


def is_leap(x: Blocks, trusted: np.ndarray) -> np.ndarray:
    return peaks(x) > _LEAP * trusted


class GrowthGuard:
    def __init__(self, sweep: Callable[[Blocks], Blocks], trusted: np.ndarray) -> None:
        self._sweep, self._trusted, self._leaps = sweep, trusted, np.zeros(len(trusted), int)

    def admits(self, x: Blocks, fx: Blocks, proposal: Blocks) -> bool:
        """Whether the boxes may be run on `proposal`, the iterate after `x`."""
        if not (leaping := is_leap(proposal, self._trusted)).any():
            return True
        self._leaps += leaping & (self._trusted > 0)
        if self._leaps.max() > _MOST_LEAPS or (leaping & _is_exponential(proposal)).any():
            return False
        sizes = np.maximum(self._trusted, peaks(proposal))
        for _ in range(_MOST_TRIALS):
            moved = self._sweep({n: x[n] + _TRIAL * (proposal[n] - x[n]) for n in x})
            proposal = {n: fx[n] + (moved[n] - fx[n]) / _TRIAL for n in x}
            predicted, unseen = peaks(proposal), sizes == 0
            if not (predicted <= _GROWING * sizes)[~unseen].all():
                return False
            sizes = np.maximum(sizes, predicted)
            if not predicted[unseen].any():
                break
        self._trusted = sizes
        return True


def _is_exponential(x: Blocks) -> np.ndarray:
    """Whether a port leaps in each of the window's last three eighths, so that a trial is huge."""
    points = next(iter(x.values())).shape[1]
    ends = [points * eighths // 8 for eighths in range(5, 9)]
    envelope = np.array([peaks({n: block[:, :end] for n, block in x.items()}) for end in ends])
    return np.asarray((envelope[1:] > _LEAP * envelope[:-1]).all(0))
