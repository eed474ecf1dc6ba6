"""Ways to pass over the horizon again, with shorter steps."""

import collections
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..._model.ticks import whole_steps
from ..march import AbstractMarch, Reached
from ..problem import HostProblem
from ..ranges import InputRanges
from ..running.boxes import Boxes
from ..running.jobs import Runner
from .global_error import Errors, distances, sizes, undecided
from .lane import order_of
from .march import AdaptiveMarch

_FIRST = {2: 100.0, 4: 1000.0}  # by order, the first local tolerance over the global one
_LOOSEST = 0.05
_OUTSIDE = 0.01  # of an input's size: by less, interpolation alone may take it out of its range

Report = Callable[[float], None]


class Passes(Protocol):
    """A way to solve the same problem with ever shorter steps."""

    counts: collections.Counter[str]  # of all passes
    running: AbstractMarch | None

    @property
    def order(self) -> int: ...

    def refined(self, refinement: float, order: float, report: Report) -> Reached:
        """The next pass, whose steps are shorter by at least that factor.

        The error is expected to fall by its power `order`.
        """
        ...

    def unseen_errors(self, share: float) -> Errors:
        """What the last two passes may have in common. `share` is as in `Convergence`."""
        ...

    def own_step_errors(self, result: Reached, report: Report) -> tuple[Errors, str]:
        """What no refinement removes, and the modules that cause it."""
        ...


class AdaptivePasses:
    def __init__(
        self,
        problem: HostProblem,
        ts: np.ndarray,
        tolerance: float,
        about_the_mean: bool,
        runner: Runner,
        longest_step: float | None,
    ) -> None:
        self._longest_step = longest_step or problem.grid.t1 - problem.grid.t0
        self._problem, self._ts, self._runner = problem, ts, runner
        self._about_the_mean, members = about_the_mean, problem.members.values()
        smooth = [each for each in members if len(each.discrete) < len(each.outputs)]
        local_order = min(map(order_of, smooth), default=2)
        lagging = (m.order for m in smooth if not m.feedthrough and set(m.inputs) - m.held)
        self.order = min([local_order, *lagging])
        self._first = min(_FIRST[local_order] * tolerance, _LOOSEST)
        self.counts, self._passes = collections.Counter[str](), list[AdaptiveMarch]()
        self._ranges = InputRanges(problem.members, _OUTSIDE)
        self.running: AbstractMarch | None = None

    def _march(
        self, problem: HostProblem, tolerance: float, before: Any, refinement: float
    ) -> AdaptiveMarch:
        parts = self._ts, self._runner, self._ranges, self.counts
        return AdaptiveMarch(problem, *parts, tolerance, before, refinement, self._longest_step)

    def refined(self, refinement: float, order: float, report: Report) -> Reached:
        last, tolerance, before = self._passes[-1:], self._first, {}
        if last:
            tolerance = last[0].tolerance / refinement**order
            before = {key: lane.experience() for key, lane in last[0].lanes.items()}
        self.running = self._march(self._problem, tolerance, before, refinement)
        self._passes = [*last, self.running]
        return self.running.run(report)

    def unseen_errors(self, share: float) -> Errors:
        earlier, last = self._passes
        found, instant = {}, earlier.instant
        for key, lane in last.lanes.items():
            norms = undecided(lane.jumps, earlier.lanes[key].jumps, self._ts, share, instant)
            scales = sizes(last.ys[key], self._about_the_mean)
            found |= {(key, n): min(norm / scales[n], 1.0) for n, norm in norms.items()}
        return found

    def own_step_errors(self, result: Reached, report: Report) -> tuple[Errors, str]:
        """From one more pass, in which the modules that are at their own step take twice that."""
        last, grid, doubled = self._passes[-1], self._problem.grid, {}
        periods = [lane.tick for lane in last.lanes.values() if lane.tick and lane.discrete.any()]
        for key, lane in last.lanes.items():
            member, tick = lane.member, lane.tick
            if not (tick and lane.takes_single_ticks and isinstance(member, Boxes)):
                continue
            # A sampled module is what it is, and so is one that exchanges at each of its jumps.
            keeps_up = all(each < tick or whole_steps(each, 2 * tick) for each in periods)
            if keeps_up and not lane.discrete.all() and not member.fed_discretely.all():
                doubled[key] = member.on(member.with_step(tick, 2), grid)
        if not doubled:
            return {}, ""
        before = {key: lane.experience() for key, lane in last.lanes.items()}
        coarser = self._march(self._problem.with_members(doubled), last.tolerance, before, 1).run(
            report
        )
        names = ", ".join(each.name(0) for each in doubled.values())
        apart = distances(coarser.ys, result.ys, self._about_the_mean)
        share = 1 / (2 ** min(min(each.order for each in doubled.values()), 2) - 1)
        return {port: 1.0 if coarser.stopped else share * d for port, d in apart.items()}, names
