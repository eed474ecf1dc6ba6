"""What the finished windows leave behind."""

from typing import Any

import numpy as np

from ..coupling.layout import Blocks, samples
from ..march import Reached
from ..problem import HostProblem

_RECENT = 10  # steps that the next guess is extrapolated from, or the last window if it is longer


class Record:
    """Only the saved outputs grow with the horizon, and the inputs of boxes that cannot resume.

    Attributes:
        start: The sample at which the next window starts.
        states: The states there.
        last: The outputs there.
        previous: The outputs at the samples before, for as long as the longest step.
        past: The inputs up to there, for types that cannot resume.
        recent: The last samples of the outputs that are iterated, since the last jump.
        delayed: The outputs for as long as the longest delay, if there is any.
        failed: The residuals of the window that has failed, if one has.
        peaks: The largest 2-norm over the modules that each of those has had.
    """

    def __init__(self, problem: HostProblem, stride: int, history: bool) -> None:
        self._problem, self._stride, members = problem, stride, problem.members
        self._saved = problem.layout.full(problem.grid.steps // stride + 1, np.nan)
        self._history: list[list[float]] | None = [] if history else None
        self._after_jump, self.residual, self.failed = True, 0.0, list[float]()
        self.start = self.windows = self.iterations = self.sweeps = self.rejected = 0
        self.states = {key: member.x0 for key, member in members.items()}
        self.past = {
            key: np.empty((len(member.x0), len(problem.ts), len(member.inputs)))
            for key, member in members.items()
            if not member.resumable
        }
        self.last = y0 = problem.layout.pack({key: y[:, None] for key, y in problem.y0.items()})
        self.delayed = problem.delays and problem.delays.empty_history()
        self.previous: Blocks | None = None
        self.recent: Blocks = {n: y0[n][rows] for n, rows in problem.iterated.items()}
        self.peaks = {n: np.zeros(len(block)) for n, block in self.recent.items()}

    def add(self, sweep: Any, residuals: list[float], at_jump: bool) -> None:
        """`sweep` is the `HostSweep` of a window that has converged."""
        span = sweep.span
        # Where two windows meet, the earlier one's sample stands, unless a signal jumps there.
        first = -(-(span.start + (not self._after_jump)) // self._stride)
        new = slice(first * self._stride - span.start, None, self._stride)
        for n, block in samples(sweep.ys, new).items():
            self._saved[n][:, first : first + block.shape[1]] = block
        for key, past in self.past.items():
            past[:, span] = sweep.us[key]
        if self._problem.delays and self.delayed:
            self._problem.delays.remember(self.delayed, span.start, sweep.ys)
        self.residual = max(self.residual, residuals[-1])
        if self._history is not None:
            self._history.append(residuals)
        self.start, self.states, self.windows = span.stop - 1, sweep.x1, self.windows + 1
        self.previous, self.last = (
            samples(sweep.ys, at) for at in (slice(-1 - self._problem.stride, -1), slice(-1, None))
        )
        self._after_jump = at_jump

    def extend_recent(self, fed_back: Blocks, at_jump: bool) -> None:
        for n, block in fed_back.items():
            kept = 1 if at_jump else max(_RECENT + 1, block.shape[1])
            self.recent[n] = np.concatenate([self.recent[n][:, :-1], block], 1)[:, -kept:]
            self.peaks[n] = np.maximum(self.peaks[n], np.hypot.reduce(block, 2, initial=0).max(1))

    def reached(self) -> Reached:
        problem, history = self._problem, None
        if self._history is not None:
            rows = [*self._history, *filter(None, [self.failed])]
            history = np.full((len(rows), problem.solver.max_steps + 1), np.nan)
            for row, residuals in zip(history, rows, strict=True):
                row[: len(residuals)] = residuals
        views = {key: problem.layout.view(self._saved, key) for key in problem.members}
        return Reached(
            time=problem.ts[self.start],
            ts=problem.ts[:: self._stride],
            ys={key: y.swapaxes(0, 1) for key, y in views.items()},
            states=self.states,
            residual=float(np.max([self.residual, *self.failed[-1:]])),
            counts={n: getattr(self, n) for n in ("iterations", "sweeps", "windows", "rejected")},
            history=history,
        )
