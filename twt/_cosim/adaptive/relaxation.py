"""One window's fixed point, by Gauss–Seidel sweeps over modules that each have their own times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._model.errors import StepRejected
from ..._model.solution import RESULTS
from ..coupling.base import HostCoupling
from ..iteration.mixers import AndersonMixer
from ..ranges import InputRanges
from ..running.boxes import Boxes
from ..running.jobs import Job, Runner
from .lane import Lane
from .track import Values

_PLAIN_SWEEPS = 2  # after which Anderson's method takes over, unless they converge quickly
_QUICK = 0.3  # the factor by which each sweep then lowers the change
_MOST_SWEEPS, _MOST_IF_SHORTEST, _MEMORY = 14, 60, 12
_EXPLOSION = 1e4  # times an input's usual variation: no box is run on that, unless it must be
_ROUND_OFF = 1e-14


class Failure(NamedTuple):
    result: Any
    port: str
    rejection: StepRejected | None = None


class _Stop(Exception):
    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class _Acceleration:
    """Anderson's method on the outputs of a loop."""

    def __init__(self, lanes: list[Lane]) -> None:
        self._lanes, self._mixer = lanes, AndersonMixer(_MEMORY)
        self._scales = [lane.output_scale(lane.result) for lane in lanes]

    def improve(self, shown: list[Any], tolerance: float) -> bool:
        """Show the readers a better guess than the last outputs, unless those equal `shown`."""
        lanes, scales = self._lanes, self._scales
        before, after = ([each.ys for each in ys] for ys in (shown, _shown(lanes)))
        pairs = zip(lanes, before, after, strict=True)
        if all((abs(b - a) <= tolerance / 2 * lane.output_scale(b)).all() for lane, a, b in pairs):
            return False
        x, fx = (
            np.concatenate([(y / s).ravel() for y, s in zip(ys, scales, strict=True)])
            for ys in (before, after)
        )
        (proposal,) = self._mixer.step(lambda x: x, [x[None]], [fx[None]])
        parts = np.split(proposal[0], np.cumsum([y.size for y in after])[:-1])
        for lane, part, scale in zip(lanes, parts, scales, strict=True):
            lane.show(np.where(lane.discrete, lane.result, part.reshape(lane.result.shape) * scale))
        return True


def _shown(lanes: list[Lane]) -> list[Any]:
    return [lane.track.trial for lane in lanes]


class Relaxation:
    """A module is run again while its inputs differ from those of its last run.

    Attributes:
        sweeps: Those of the last window in which something ran.
        residual: The largest relative difference that was let pass.
    """

    def __init__(
        self, lanes: dict[str, Lane], coupling: HostCoupling, runner: Runner, ranges: InputRanges
    ) -> None:
        self._lanes, self._coupling, self._runner, self._ranges = lanes, coupling, runner, ranges
        stages = coupling.stages
        # Only the first value of a discrete output acts within a window, and that is usually known.
        switches = [key for key in stages.iterated if lanes[key].discrete.all()]
        smooth = sorted(
            (key for key in stages.iterated if key not in switches),
            key=lambda key: (lanes[key].track.held is None, lanes[key].member.feedthrough),
        )
        self._loop, self._switches = coupling.layers(smooth), coupling.layers(switches)
        self._smooth = [lanes[key] for key in smooth]
        self.sweeps, self.residual = 0, 0.0

    def solve(
        self, tolerance: float, is_first: bool, is_shortest: bool, describe: Callable[[], str]
    ) -> Failure | None:
        self._tolerance, self._describe, self.sweeps = tolerance, describe, 0
        self._most = _MOST_IF_SHORTEST if is_shortest else _MOST_SWEEPS
        self._limit = np.inf if is_shortest else _EXPLOSION
        self._unclipped: dict[str, Values] = {}
        try:
            self._sweep(self._coupling.stages.before)
            self._sweep(self._switches * is_first)
            self._iterate()
            while self._sweep(self._switches) and (self._iterate() or len(self._switches) > 1):
                self._count()
            self._sweep(self._coupling.stages.after)
        except _Stop as stop:
            return stop.failure
        return None

    def release_ranges(self) -> bool:
        """For a window that is otherwise accepted: whether an input is no longer clipped."""
        inputs = self._unclipped.items()
        return sum(self._ranges.release(key, us.swapaxes(0, 1)) for key, us in inputs) > 0

    def _count(self) -> None:
        self.sweeps += 1
        if self.sweeps > self._most:
            raise _Stop(Failure(RESULTS.max_steps_reached, self._worst))

    def _iterate(self) -> bool:
        """Returns whether anything ran."""
        lanes = [lane for lane in self._smooth if lane.ts is not None]
        mixer, changes, is_mixed = None, [], False
        while True:
            shown = _shown(lanes)
            if not (change := self._sweep(self._loop, is_mixed)):
                return bool(changes)
            changes.append(change)
            self._count()
            if len(changes) > _PLAIN_SWEEPS and change > _QUICK * changes[-2]:
                mixer = mixer or _Acceleration(lanes)
            is_mixed = mixer is not None and mixer.improve(shown, self._tolerance)

    def _sweep(self, layers: Sequence[Sequence[str]], runs_all: bool = False) -> float:
        """The largest change of an input that made a module run, or zero."""
        largest = 0.0
        for keys in layers:
            stale = []
            for lane in (self._lanes[key] for key in keys):
                if lane.ts is not None:
                    us, change = self._inputs(lane)
                    if runs_all or change > self._tolerance:
                        lane.us, largest = us, max(largest, change, _ROUND_OFF)
                        stale.append(lane)
                    else:
                        self.residual = max(self.residual, change)
            self._run(stale)
        return largest

    def _inputs(self, lane: Lane) -> tuple[Values, float]:
        with np.errstate(all="ignore"):
            us = lane.current_inputs(self._lanes, self._coupling)
        if not np.isfinite(us).all():
            raise _Stop(Failure(RESULTS.nonfinite, f"the inputs of module {lane.member.name(0)}"))
        if lane.member.bounds:
            self._unclipped[lane.key], us = us, self._ranges.clipped(lane.key, us)
        if lane.us is None or not us.size:
            return us, np.inf if lane.us is None else 0.0
        changes = np.maximum(abs(us - lane.us) - _ROUND_OFF * abs(us), 0).max((0, 1))
        changes /= lane.input_scale(us)
        if (change := changes.max()) > self._tolerance:
            name = lane.member.inputs[changes.argmax()]
            self._worst = f"the input {name!r} of module {lane.member.name(0)}"
            if change > self._limit:
                raise _Stop(Failure(RESULTS.diverged, self._worst))
        return us, change

    def _run(self, lanes: list[Lane]) -> None:
        jobs = [
            Job(member=lane.member, module=n, ts=lane.ts, x0=x0, us=lane.us[:, n])
            for lane in lanes
            if isinstance(lane.member, Boxes)
            for n, x0 in enumerate(lane.states)
        ]
        answers = iter(self._runner.run(jobs, self._describe))
        for lane in lanes:
            if isinstance(lane.member, Boxes):
                own = [next(answers) for _ in lane.states]
                if rejected := [each for each in own if isinstance(each, StepRejected)]:
                    raise _Stop(Failure(RESULTS.nonfinite, lane.key, rejected[0]))
                ys, lane.x1 = np.array([each[0] for each in own]), [each[1] for each in own]  # pyright: ignore
            else:
                ys, lane.x1 = lane.member.run_all(lane.ts, lane.states, lane.us.swapaxes(0, 1))
                self._runner.count(lane.member, range(len(ys)), len(lane.ts) - 1)
            lane.result = np.array(ys.swapaxes(0, 1))
            if not np.isfinite(ys).all():
                name = lane.member.name(int(np.isfinite(ys).all((1, 2)).argmin()))
                raise _Stop(Failure(RESULTS.nonfinite, f"the outputs of module {name}"))
            lane.show(lane.result)
