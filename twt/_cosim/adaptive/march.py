"""One pass over the horizon at a local tolerance. One controller accepts or rejects each window."""

import collections
import math
from collections.abc import Callable, Mapping

import numpy as np

from ..._model.solution import RESULTS
from ..march import AbstractMarch, Reached, Stopped
from ..problem import HostProblem
from ..ranges import InputRanges
from ..running.jobs import Runner
from .ends import STEPS, WindowEnds
from .lane import Experience, Lane
from .relaxation import Failure, Relaxation
from .track import ON_A_SAMPLE, Piece

_FIRST_WINDOWS = 16  # into which the first pass would divide the horizon, until it knows better
_REJECTED = 5  # times the local tolerance
_SETTLED = 0.3  # of the local tolerance: a change of the inputs that needs no further run
_INSTANT = 0.01  # times the local tolerance and the grid's step: to this a jump is located
# Of the grid's step: a sample so near a jump is on it. A module's own clock has some slack, which
# would otherwise decide the side of every tick.
_ON_A_JUMP = 1e-5
_COARSE = 1e-4  # of the horizon: the first pass takes shorter windows only if it has to
_CHATTER = 40  # jumps
_LOOK_AFTER, _MOST_WINDOWS = 1000, 3e6  # windows; and at their pace, for the rest of the horizon


class AdaptiveMarch(AbstractMarch):
    """It runs from the grid's start to its end, unless it is stopped.

    Attributes:
        ys: The outputs at `ts`, by type, `(samples, modules, outputs)`; NaN where it has not been.
        instant: The length of the window that holds a located jump.
    """

    def __init__(
        self,
        problem: HostProblem,
        ts: np.ndarray,
        runner: Runner,
        ranges: InputRanges,
        counts: collections.Counter[str],
        tolerance: float,
        before: Mapping[str, Experience],
        refinement: float,
        longest_step: float,
    ) -> None:
        """Its steps are shorter by `refinement` than `before`."""
        self.problem, self._coupling, self._counts = problem, problem.coupling, counts
        self.ts, self._end, self.tolerance = ts, problem.grid.t1, tolerance
        self._settled, self._runner, self._ranges = _SETTLED * tolerance, runner, ranges
        self._before, self._refinement, self._longest_step = before, refinement, longest_step
        self._start()

    def _start(self) -> None:
        problem, grid, before = self.problem, self.problem.grid, self._before
        self.time = self._looked_at = grid.t0
        horizon, self._tries = grid.t1 - grid.t0, 0
        first = horizon / _FIRST_WINDOWS / STEPS
        self.lanes = {
            key: Lane(
                member,
                problem.delays,
                problem.y0[key],
                (grid.t0, grid.t1),
                first,
                before.get(key),
                self._refinement,
                grid.dt,
                self._longest_step,
            )
            for key, member in problem.members.items()
        }
        self.ys = {k: np.full((len(self.ts), *y0.shape), np.nan) for k, y0 in problem.y0.items()}
        self.relaxation = Relaxation(self.lanes, problem.coupling, self._runner, self._ranges)
        round_off = 256 * math.ulp(max(abs(grid.t0), abs(grid.t1)))
        ticks = [lane.tick for lane in self.lanes.values() if lane.tick]
        steps = [each.longest[each.longest > 0].min(initial=horizon) for each in before.values()]
        shortest = min(grid.dt, horizon / 100, *ticks, *(STEPS * step for step in steps))
        self.instant = max(_INSTANT * self.tolerance * shortest, round_off)
        self._shortest = self.instant if before else _COARSE * horizon
        self._ends, self._after_jump = WindowEnds(problem, self.lanes, self.instant), False
        self._cause = ""  # of the last window that was cut short

    def reached(self) -> Reached:
        return Reached(
            time=self.time,
            ts=self.ts,
            ys=self.ys,
            states={key: lane.states for key, lane in self.lanes.items()},
            residual=self.relaxation.residual,
            counts=self._counts,
        )

    def _window(self, report: Callable[[float], None]) -> Stopped | None:
        if stopped := self._try_a_window():
            return stopped
        if self._is_chattering() or self._is_crawling():
            message = f"The solve gets no further than t = {self.time:.9g}: {self._cause}"
            return Stopped(RESULTS.inaccurate, message)
        if self.time >= self._end:
            self._finish()
        return None

    def _is_crawling(self) -> bool:
        self._tries += 1
        if self._tries % _LOOK_AFTER:
            return False
        pace, self._looked_at = (self.time - self._looked_at) / _LOOK_AFTER, self.time
        return self._end - self.time > _MOST_WINDOWS * pace or pace < STEPS * self.instant

    def _finish(self) -> None:
        for lane in self.lanes.values():  # also after the last whole step of one that takes those
            rest = np.isnan(self.ys[lane.key][:, 0, 0])
            if rest.any():
                self.ys[lane.key][rest] = lane.track.at(self.ts[rest], False)
        if self._after_jump and self.ts[-1] == self._end:
            self._show_the_last_jump()

    def _is_chattering(self) -> bool:
        """Whether an output has just undone many of its jumps as soon as they were located."""
        for lane in self.lanes.values() if self._after_jump else ():
            if len(lane.jumps) > _CHATTER:
                gaps = np.diff([time for time, _, _ in lane.jumps[-_CHATTER:]]) / self.instant
                if np.minimum(gaps[1:], gaps[:-1]).max() < 4 and gaps.max() < _LOOK_AFTER:
                    self._cause = _chatters(lane, lane.jumps[-1][1])
                    return True
        return False

    def _show_the_last_jump(self) -> None:
        """No window follows, so modules with feedthrough take a trial step, if they may."""
        ts = self._end + np.array([0, self.instant])
        for lane in self.lanes.values():
            may = lane.member.feedthrough and not (lane.tick or lane.member.is_exported)
            lane.begin(ts if may else None, self._coupling)
        if not self.relaxation.solve(self._settled, False, True, lambda: "the last step"):
            for lane in self.lanes.values():
                if lane.ts is not None:
                    self.ys[lane.key][-1] = lane.result[0]

    def _try_a_window(self) -> Stopped | None:
        start, (end, at_jump) = self.time, self._ends.after(self.time)
        is_instant, meshes = end - start <= 1.5 * self.instant, {}
        for lane in self.lanes.values():
            if lane.tick:
                lane.begin(lane.ticks_until(end), self._coupling)
            else:
                steps = lane.steps_in(start, end, is_instant, self._ends.stops == [end])
                if steps not in meshes:  # shared, so that nothing needs interpolating
                    meshes[steps] = np.linspace(start, end, steps + 1)
                lane.begin(meshes[steps], self._coupling)

        def describe() -> str:
            return f"the window from t = {start:g} to {end:g}"

        is_shortest = end - start <= 1.5 * self._ends.shortest
        is_first = bool(start == self.ts[0])
        failure = self.relaxation.solve(self._settled, is_first, is_shortest, describe)
        self._counts["sweeps"] += max(1, self.relaxation.sweeps)
        self._counts["iterations"] += max(0, self.relaxation.sweeps - 1)
        if failure and is_shortest:
            return _stopped(failure, describe())
        if failure:
            self._cause = f"even short windows do not converge, in {failure.port}."
        elif (
            self._locates_jumps(start, end, is_instant)
            and self._is_accurate(start, end)
            and not self.relaxation.release_ranges()
        ):
            self._accept(start, end, at_jump, is_instant)
            return None
        self._counts["rejected"] += 1
        self._ends.rejected(end - start, has_converged=not failure)
        return None

    def _locates_jumps(self, start: float, end: float, is_instant: bool) -> bool:
        """Whether every jump is at the window's end. Otherwise it sets the ends to try."""
        stops = []
        for lane in self.lanes.values():
            if not (found := lane.first_jump()):
                continue
            (before, at), output = lane.ts[found[0] - 1 : found[0] + 1].tolist(), found[1]
            if lane.tick:
                is_read = any(
                    self._coupling.readers(lane.key, n)
                    for n in np.flatnonzero(lane.discrete).tolist()
                )
                stops += [at] if is_read and start + self.instant < at < end - self.instant else []
                continue
            self._cause = _chatters(lane, output)
            stops += [] if is_instant else [before, max(at, start + self.instant)]
        stops = sorted(t for t in stops if t > start + self.instant / 2)[:2]
        self._ends.stops = stops or self._ends.stops
        return not stops

    def _is_accurate(self, start: float, end: float) -> bool:
        """Each module also adapts its step."""
        inside = self.ts.searchsorted([start + self.instant, end - self.instant])
        samples = self.ts[slice(*inside)]
        is_accurate, may_shorten = True, end - start > 1.5 * self._shortest
        for lane in self.lanes.values():
            if lane.ts is None:
                continue
            step = lane.ts[1] - lane.ts[0]
            if len(lane.ts) <= lane.order:  # too few samples to judge by, so try more
                lane.wish = max(lane.wish, 2 * step)
                continue
            error, port = lane.local_error(self.lanes, self._coupling, samples)
            lane.adapt(excess := error / self.tolerance)
            lane.wish = max(lane.wish, self._shortest / STEPS)
            if excess > 1 and step > 1.5 * (lane.tick or 0):
                is_accurate &= not (excess > _REJECTED and may_shorten and lane.wish < 0.9 * step)
                self._cause = (
                    f"no step resolves {port!r}. It may be noisy, or jump all the time. "
                    "Tighten the tolerance inside its source, or raise `tolerance`."
                )
        return is_accurate

    def _accept(self, start: float, end: float, at_jump: bool, is_instant: bool) -> None:
        self._counts["windows"] += 1
        needed_from = min((lane.time for lane in self.lanes.values() if lane.tick), default=end)
        needed_from -= self.problem.delays.longest + self.instant if self.problem.delays else 0
        for lane in self.lanes.values():
            found = lane.first_jump()
            if (piece := lane.accept((start, end), needed_from, self._after_jump)) is None:
                continue
            # One with whole steps may take too few in a window to interpolate its outputs well.
            self._save(
                lane, lane.track.recent if lane.tick else piece, is_instant and not lane.tick
            )
            if found and not lane.tick:
                lane.note_jump(end, found[1], abs(piece.ys[-1] - piece.ys[0])[:, found[1]].max())
                self._ends.stops, at_jump = [], True
                self._ends.echo([lane.key], end)
            elif found and piece.ts[found[0]] > end - self.instant:
                self._ends.jumped_on_a_tick(lane, piece.ts[found[0]])
                at_jump = True
                self._ends.echo([lane.key], piece.ts[found[0]])
        self.time, self._after_jump = end, at_jump
        self._ends.accepted(end - start, self.relaxation.sweeps, at_jump)

    def _save(self, lane: Lane, piece: Piece, is_instant: bool) -> None:
        """A sample at a jump gets the later value, from the window that starts there."""
        near = max(ON_A_SAMPLE * piece.step, self.instant / 2)
        early = _ON_A_JUMP * self.problem.grid.dt * self._after_jump
        first = np.searchsorted(self.ts, piece.ts[0] - near - early)
        span = slice(first, np.searchsorted(self.ts, piece.ts[-1] + near))
        if span.start < span.stop:
            ts = np.full(1, piece.ts[-1]) if is_instant else self.ts[span]
            ts = np.maximum(ts, piece.ts[0])
            self.ys[lane.key][span] = piece.at(ts, lane.track.held, False)


def _chatters(lane: Lane, output: int) -> str:
    return (
        f"the discrete output {lane.member.port(output)!r} chatters. Give the switch a hysteresis, "
        "or its module a `step` at which it is sampled."
    )


def _stopped(failure: Failure, window: str) -> Stopped:
    if failure.rejection is not None:
        failure.rejection.add_note("Shorter windows did not help, so the solution causes this.")
        raise failure.rejection
    if failure.result is RESULTS.nonfinite:
        why = (
            f"There is NaN or infinity in {failure.port}. Either the solution blows up, or an "
            "input is outside what a module can take. At the start, give typical `y0`."
        )
        return Stopped(failure.result, f"The solve failed in {window}. {why}")
    why = f"{RESULTS[RESULTS.algebraic_loop]} The largest change is in {failure.port}."
    return Stopped(RESULTS.algebraic_loop, f"The solve failed in {window}. {why}")
