"""Finer and finer passes over the horizon, until the error of the last is within the tolerance."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._model.solution import RESULTS
from ..march import Reached, Stopped
from ..problem import HostProblem
from ..running.jobs import Runner
from .global_error import Convergence, Errors, distances
from .passes import Passes, Report

_MOST_PASSES = 12
_MOST_STEPS = 1e8  # of all modules together, in one pass
# An FMU's own solver can err alike over a wide range of steps: OpenModelica's CVODE did over a
# factor of 20. So a last pass refines by this much, as far as so many steps allow.
_CONFIRMING, _CONFIRMING_STEPS = 64, 5e5
_NO_BETTER = (
    "Shorter steps do not lower that. A module may be noisy or have a step that it does not "
    "declare, a switch may be just on a sample, or the system may be chaotic. The checks of "
    "`twt verify` tell these apart."
)


class Refinement:
    def __init__(
        self,
        problem: HostProblem,
        new_passes: Callable[[], Passes],
        runner: Runner,
        tolerance: float,
        about_the_mean: bool,
    ) -> None:
        """`new_passes` runs FMUs, so it waits for their session."""
        self.problem, self._new_passes, self._runner = problem, new_passes, runner
        self._tolerance, self._about_the_mean = tolerance, about_the_mean
        self._has_solvers = any(member.tolerance for member in problem.members.values())
        self._floor: tuple[Errors, str] | None = None
        self._passes: Any = None

    def reached(self) -> Reached | None:
        running = self._passes and self._passes.running
        return running and running.reached()._replace(error=np.nan)

    def run(self, report: Report) -> Reached:
        """The last pass and its error, which is NaN if the pass did not reach the end."""
        passes = self._passes = self._new_passes()
        steady = {
            (key, n)
            for key, member in self.problem.members.items()
            for n, name in enumerate(member.outputs)
            if name not in member.discrete or member.step
        }
        convergence = Convergence(passes.order, self._tolerance, steady, self._has_solvers)
        earlier = None
        leap = 0.0  # the refinement of a pass that is to confirm the one before
        for count in range(1, _MOST_PASSES + 1):
            refinement, steps_before = leap or convergence.next_refinement(), self._runner.steps
            result = passes.refined(refinement, 0.5 if leap else convergence.expected_order, report)
            result = result._replace(counts=passes.counts, error=np.nan)
            if result.stopped:
                return result
            if earlier is None:
                earlier = result
                continue
            convergence.add(distances(earlier.ys, result.ys, self._about_the_mean), refinement)
            earlier, errors = result, convergence.errors()
            for port, error in passes.unseen_errors(convergence.share).items():
                errors[port] = max(errors[port], error)
            steps, is_met = self._runner.steps - steps_before, self._is_met(errors)
            is_due = self._has_solvers and is_met and not leap and count < _MOST_PASSES
            affordable = min(_CONFIRMING, _CONFIRMING_STEPS / max(steps, 1))
            if leap := affordable if is_due and affordable > 2 else 0:
                continue
            obstacle = _obstacle(convergence, count, steps)
            if (is_met or obstacle) and (found := self._judged(result, errors, obstacle, report)):
                return found
        raise AssertionError("The last pass has an obstacle, and returns.")

    def _is_met(self, errors: Errors) -> bool:
        return max(errors.values()) <= self._tolerance

    def _judged(
        self, result: Reached, errors: Errors, obstacle: str, report: Report
    ) -> Reached | None:
        """With the error of the modules' own steps. `None` if a further pass may still help."""
        floor, names = self._floor = self._floor or self._passes.own_step_errors(result, report)
        cause = "resolution"
        errors = {port: error + floor.get(port, 0) for port, error in errors.items()}
        (key, output), error = max(errors.items(), key=lambda each: each[1])
        if self._is_met(errors):
            return result._replace(error=error)
        if floor.get((key, output), 0) > 0.9 * self._tolerance:
            obstacle = f"That comes from the own step of module {names}. Give it a shorter `step`."
            cause = "own_step"
        message = (
            f"The tolerance of {self._tolerance:g} cannot be met: the output "
            f"{self.problem.members[key].port(output)!r} is off by about {error:.2g}. {obstacle}"
        )
        stopped = Stopped(RESULTS.inaccurate, message, cause)
        return result._replace(stopped=stopped, error=error) if obstacle else None


def _obstacle(convergence: Convergence, count: int, steps: int) -> str:
    """Why no pass is worth its cost after `count`, of which the last took `steps`, if so."""
    if count > 2 and (work := steps * convergence.total_refinement_needed()) > _MOST_STEPS:
        return (
            f"At the order {convergence.order:.2g} that it shows, it would take {work:.0e} "
            "steps. Give the modules a convention of higher order."
        )
    return _NO_BETTER if convergence.has_stalled or count == _MOST_PASSES else ""
