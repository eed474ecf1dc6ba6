"""The length of each window: halved where it does not converge, and doubled again later."""

import bisect

from .problem import HostProblem

_FIRST_WAIT = 2  # windows that must converge before a longer one is tried; doubled if that fails


class Schedule:
    def __init__(self, problem: HostProblem) -> None:
        self._longest = self._length = problem.window
        self._is_fixed, self._steps = problem.window_is_fixed, problem.grid.steps
        self._jumps = problem.jumps
        self._wait, self._converged, self._on_trial = _FIRST_WAIT, 0, False

    def window(self, start: int) -> tuple[slice, bool]:
        """The samples of the window from `start`, and whether it ends at a jump of a signal."""
        end, following = min(start + self._length, self._steps), bisect.bisect(self._jumps, start)
        if following < len(self._jumps) and self._jumps[following] <= end:
            return slice(start, self._jumps[following] + 1), True
        return slice(start, end + 1), False

    def can_shorten(self, steps: int) -> bool:
        return steps > 1 and not self._is_fixed

    def shorten(self, steps: int) -> None:
        """A window of `steps` steps has failed."""
        self._wait *= 2 if self._on_trial else 1
        self._length, self._converged, self._on_trial = (steps + 1) // 2, 0, False

    def converged(self) -> None:
        self._converged += 1
        self._on_trial = self._converged >= self._wait and self._length < self._longest
        if self._on_trial:
            self._length, self._converged = min(2 * self._length, self._longest), 0
