"""Finer and finer passes over the horizon, until the error of the last is within the tolerance."""

import collections
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._model.errors import StartAgain
from ..._model.solution import RESULTS
from ..._model.ticks import whole_steps
from ..problem import HostProblem
from ..ranges import InputRanges
from ..running.boxes import Boxes
from ..running.jobs import Runner
from .global_error import Convergence, Errors, Outputs, distances, sizes, undecided
from .lane import order_of
from .march import Pass, Stopped

_MOST_PASSES = 12
_MOST_STEPS = 1e8  # of all modules together, in one pass
_FIRST = {2: 100.0, 4: 1000.0}  # by order, the first local tolerance over the global one
_LOOSEST = 0.05
# An FMU's own solver can err alike over a wide range of steps: OpenModelica's CVODE did over a
# factor of 20. So a last pass refines by this much, as far as so many steps allow.
_CONFIRMING, _CONFIRMING_STEPS = 64, 5e5
_OUTSIDE = 0.01  # of an input's size: by less, interpolation alone may take it out of its range


class Result(NamedTuple):
    """Of one pass."""

    ys: Outputs
    x1: dict[str, Any]
    reached: float
    residual: float
    stopped: Stopped | None


class Passes(Protocol):
    """A way to solve the same problem with ever shorter steps."""

    counts: collections.Counter[str]

    @property
    def order(self) -> int: ...

    @property
    def latest(self) -> Result | None:
        """Also of a pass that an exception has ended."""
        ...

    def refined(self, refinement: float, order: float) -> Result:
        """The next pass, whose steps are shorter by at least that factor.

        The error is expected to fall by its power `order`.
        """
        ...

    def unseen_errors(self, share: float) -> Errors:
        """What the last two passes may have in common. `share` is as in `Convergence`."""
        ...

    def own_step_errors(self, result: Result) -> tuple[Errors, str]:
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
        report: Callable[[float], None],
        longest_step: float | None,
    ) -> None:
        self._longest_step = longest_step or problem.grid.t1 - problem.grid.t0
        self._problem, self._ts, self._runner, self._report = problem, ts, runner, report
        self._about_the_mean, members = about_the_mean, problem.members.values()
        smooth = [each for each in members if len(each.discrete) < len(each.outputs)]
        local_order = min(map(order_of, smooth), default=2)
        lagging = (m.order for m in smooth if not m.feedthrough and set(m.inputs) - m.held)
        self.order = min([local_order, *lagging])
        self._first = min(_FIRST[local_order] * tolerance, _LOOSEST)
        self.counts, self._passes = collections.Counter[str](), list[Pass]()
        self._ranges = InputRanges(problem.members, _OUTSIDE)
        self._running: Pass | None = None

    @property
    def latest(self) -> Result | None:
        return self._running and _result(self._running, None)

    def _run(
        self, problem: HostProblem, tolerance: float, before: Any, refinement: float
    ) -> Result:
        while True:
            parts = self._ts, self._runner, self._ranges, self.counts
            self._running = Pass(problem, *parts, tolerance, before, refinement, self._longest_step)
            try:
                return _result(self._running, self._running.run(self._report))
            except StartAgain:
                continue

    def refined(self, refinement: float, order: float) -> Result:
        last, tolerance, before = self._passes[-1:], self._first, {}
        if last:
            tolerance = last[0].tolerance / refinement**order
            before = {key: lane.experience() for key, lane in last[0].lanes.items()}
        found = self._run(self._problem, tolerance, before, refinement)
        self._passes = [*last, self._running]  # pyright: ignore
        return found

    def unseen_errors(self, share: float) -> Errors:
        earlier, last = self._passes
        found, instant = {}, earlier.instant
        for key, lane in last.lanes.items():
            norms = undecided(lane.jumps, earlier.lanes[key].jumps, self._ts, share, instant)
            scales = sizes(last.ys[key], self._about_the_mean)
            found |= {(key, n): min(norm / scales[n], 1.0) for n, norm in norms.items()}
        return found

    def own_step_errors(self, result: Result) -> tuple[Errors, str]:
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
        coarser = self._run(self._problem.with_members(doubled), last.tolerance, before, 1.0)
        self._running, names = last, ", ".join(each.name(0) for each in doubled.values())
        apart = distances(coarser.ys, result.ys, self._about_the_mean)
        share = 1 / (2 ** min(min(each.order for each in doubled.values()), 2) - 1)
        return {port: 1.0 if coarser.stopped else share * d for port, d in apart.items()}, names


def _result(last: Pass, stopped: Stopped | None) -> Result:
    return Result(
        ys=last.ys,
        x1={key: lane.member.as_given(lane.states) for key, lane in last.lanes.items()},
        reached=last.time,
        residual=last.relaxation.residual,
        stopped=stopped,
    )


def to_tolerance(
    passes: Passes,
    members: Mapping[str, Any],
    runner: Runner,
    tolerance: float,
    about_the_mean: bool,
) -> tuple[Result, float]:
    """The last pass and its error, which is NaN if the pass did not reach the end."""
    steady = {
        (k, n)
        for k, m in members.items()
        for n, y in enumerate(m.outputs)
        if y not in m.discrete or m.step
    }
    has_solvers = any(member.tolerance for member in members.values())
    convergence, earlier, floor = (
        Convergence(passes.order, tolerance, steady, has_solvers),
        None,
        None,
    )
    leap = 0.0  # the refinement of a pass that is to confirm the one before
    for count in range(1, _MOST_PASSES + 1):
        refinement, steps_before = leap or convergence.next_refinement(), runner.steps
        result = passes.refined(refinement, 0.5 if leap else convergence.expected_order)
        if result.stopped:
            return result, np.nan
        if earlier is None:
            earlier = result
            continue
        convergence.add(distances(earlier.ys, result.ys, about_the_mean), refinement)
        earlier, errors = result, convergence.errors()
        for port, error in passes.unseen_errors(convergence.share).items():
            errors[port] = max(errors[port], error)
        steps = runner.steps - steps_before
        is_due = has_solvers and not leap and count < _MOST_PASSES
        affordable = min(_CONFIRMING, _CONFIRMING_STEPS / max(steps, 1))
        leap = affordable if is_due and affordable > 2 and max(errors.values()) <= tolerance else 0
        if leap:
            continue
        work = steps * convergence.total_refinement_needed()
        is_hopeless = convergence.has_stalled or count == _MOST_PASSES
        is_too_long = count > 2 and work > _MOST_STEPS
        if max(errors.values()) > tolerance and not (is_hopeless or is_too_long):
            continue
        floor = floor or passes.own_step_errors(result)
        errors = {port: error + floor[0].get(port, 0) for port, error in errors.items()}
        (key, output), error = max(errors.items(), key=lambda each: each[1])
        if error <= tolerance:
            return result, error
        if floor[0].get((key, output), 0) > 0.9 * tolerance:
            why = f"That comes from the own step of module {floor[1]}. Give it a shorter `step`."
        elif is_too_long:
            why = (
                f"At the order {convergence.order:.2g} that it shows, it would take {work:.0e} "
                "steps. Give the modules a convention of higher order."
            )
        elif is_hopeless:
            why = (
                "Shorter steps do not lower that. A module may be noisy or have a step that it "
                "does not declare, a switch may be just on a sample, or the system may be chaotic. "
                "twt_verify.verify tells these apart."
            )
        else:
            continue
        message = (
            f"The tolerance of {tolerance:g} cannot be met: the output "
            f"{members[key].port(output)!r} is off by about {error:.2g}. {why}"
        )
        return result._replace(stopped=Stopped(RESULTS.inaccurate, message)), error
    raise AssertionError("The last pass is hopeless, and returns.")
