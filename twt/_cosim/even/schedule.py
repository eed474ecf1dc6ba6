"""The length of each window: halved where it does not converge, and doubled again later."""

import bisect

from ..problem import HostProblem

_FIRST_WAIT = 2  # windows that must converge before a longer one is tried; doubled if that fails
# A fork costs as much as hundreds of steps, which favours long windows. They grow only while they
# take no more sweeps than the usual one did, so that the steps stay in proportion to the horizon.
_FEW_SWEEPS = 3


class Schedule:
    """Lengths are counted in ticks of `problem.stride` steps, at which every module can stop."""

    def __init__(self, problem: HostProblem) -> None:
        self._stride, self._steps, self._jumps = problem.stride, problem.grid.steps, problem.jumps
        self._usual = self._longest = self._length = max(1, problem.window // self._stride)
        self._is_fixed, self._adapts = problem.window_is_fixed, problem.window_adapts
        self._wait, self._converged, self._on_trial = _FIRST_WAIT, 0, False
        self._usual_sweeps = 0

    def window(self, start: int) -> tuple[slice, bool]:
        """The samples of the window from `start`, and whether it ends at a jump of a signal."""
        end = min(start + self._length * self._stride, self._steps)
        following = bisect.bisect(self._jumps, start)
        if following < len(self._jumps) and self._jumps[following] <= end:
            return slice(start, self._jumps[following] + 1), True
        return slice(start, end + 1), False

    def can_shorten(self, steps: int) -> bool:
        return steps > self._stride and not self._is_fixed

    def shorten(self, steps: int) -> None:
        """A window of `steps` steps has failed."""
        self._wait *= 2 if self._on_trial else 1
        self.cut(self._stride * ((steps // self._stride + 1) // 2))

    def cut(self, steps: int) -> None:
        self._length, self._converged, self._on_trial = steps // self._stride, 0, False

    def converged(self, sweeps: int, at_switch: bool) -> None:
        if at_switch:  # the next may well be as near, as for a sampled controller
            return
        if self._adapts and self._length == self._longest:
            if self._longest == self._usual:
                self._usual_sweeps = sweeps
            if sweeps <= min(_FEW_SWEEPS, self._usual_sweeps) and self._longest < self._steps:
                self._longest *= 2
            elif sweeps > self._usual_sweeps and self._longest > self._usual:
                self._longest = self._length = self._longest // 2
                self._wait, self._converged = 2 * self._wait, 0
        self._converged += 1
        self._on_trial = self._converged >= self._wait and self._length < self._longest
        if self._on_trial:
            self._length, self._converged = min(2 * self._length, self._longest), 0
