"""When an iteration is given up."""

from typing import Any, NamedTuple

import numpy as np

_GROWTH = 1e3  # of the defect over its first value, for a failure to count as divergence
_EXPLOSION = 100  # of the defect in one sweep. A loop of high gain does that once, and no more


class Patience(NamedTuple):
    """The iteration is given up if its defect has not fallen by `factor` within `sweeps`.

    From an iterate that has no finite image, it goes halfway back up to `retreats` times.
    """

    sweeps: int
    factor: float
    retreats: int


class Progress:
    """Earlier defects are weighed by the latest sizes, or else mere growth would be progress."""

    def __init__(self, patience: Patience, defect: Any) -> None:
        self._patience = patience
        self._first = self._last = self._least = self._milestone = defect
        self._converged = self._waited = self._explosions = 0
        self.is_best, self.has_grown = True, False

    def update(self, defect: Any, scale: Any, converged: int) -> None:
        now, first, last, least, milestone = (
            np.array([defect, self._first, self._last, self._least, self._milestone]) / scale
        ).max(1)
        self.is_best, self.has_grown = now <= least, now > _GROWTH * first
        self._last, self._least = defect, defect if self.is_best else self._least
        self._explosions = self._explosions + 1 if now > _EXPLOSION * last else 0
        self._waited += 1
        # Along a chain of modules, progress is one more port that has converged.
        if now < self._patience.factor * milestone or converged > self._converged:
            self._milestone, self._waited = defect, 0
            self._converged = max(self._converged, converged)

    @property
    def is_hopeless(self) -> bool:
        return self._waited >= self._patience.sweeps or self._explosions >= 2
