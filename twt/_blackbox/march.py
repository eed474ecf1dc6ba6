"""Waveform relaxation in plain Python, window after window."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._guess import extrapolate
from .._modules import Modules, label
from .._solution import RESULTS, Solution
from .._solvers.anderson import Anderson
from .bar import Report, progress_bar
from .diagnosis import diagnose, not_finite
from .growth import GrowthGuard, is_leap, peaks
from .iteration import Attempt, WindowIteration
from .jobs import Runner
from .layout import Blocks, samples
from .members import Boxes
from .models import Model, new_model
from .patience import Patience
from .problem import HostProblem
from .record import Record
from .schedule import Schedule
from .sweep import HostSweep

_SHORT = 16  # steps; in a window up to this length, iterates have no time to explode
_BEFORE_SHORTENING = Patience(sweeps=8, factor=0.5)
_BEFORE_FAILING = Patience(sweeps=25, factor=0.99)
_MOST_MODELS = 4  # window lengths whose secants are kept
_LARGE = 2000  # unknowns: with more, a model took longer than a surrogate's sweeps, and saved none


class _Failure(NamedTuple):
    result: Any
    message: str
    residuals: list[float]


class March:
    def __init__(
        self,
        problem: HostProblem,
        *,
        guess: Any = None,
        history: bool = False,
        stride: int = 1,
        runner: Runner | None = None,
        on_window: Callable[[HostSweep, slice], None] = lambda sweep, span: None,
    ) -> None:
        """`runner` may have counted runs before. `on_window` gets each finished window."""
        self._problem, self._given = problem, None if guess is None else _checked(guess, problem)
        self._record, self._schedule = Record(problem, stride, history), Schedule(problem)
        self._runner, self._on_window = runner or Runner(None), on_window
        self.failure = ""  # after a solve that failed, the cause and the remedy
        self._models: dict[int, Model] = {}

    def solve(self, *, throw: bool, progress: bool | None) -> Solution:
        problem, record, failure = self._problem, self._record, None
        try:
            with problem.session(), progress_bar(problem.grid, progress) as report:
                while record.start < problem.grid.steps and failure is None:
                    failure = self._advance(report)
                    report(record.start, self._runner.runs)
            if failure is None:
                return record.finished(self._runner.runs)
            self.failure = failure.message
            if throw:
                raise eqx.EquinoxRuntimeError(
                    f"{failure.message} The error's `.partial` holds the windows before it. Pass "
                    "throw=False to get the failure in `result`."
                )
        except BaseException as error:
            with contextlib.suppress(AttributeError):  # an exception may be frozen
                error.partial = record.finished(self._runner.runs)  # pyright: ignore
            raise
        record.note(failure.residuals)
        return record.failed(failure.result, self._runner.runs)

    def _advance(self, report: Report) -> _Failure | None:
        """Finish the next window, or shorten it for the next call, or fail."""
        problem, record, stages = self._problem, self._record, self._problem.coupling.stages
        span, ends_at_jump = self._schedule.window(record.start)
        sweep = HostSweep(
            problem,
            self._runner,
            number=record.windows,
            span=span,
            x0=record.states,
            past=record.past,
            ends_at_jump=ends_at_jump,
        )
        steps, residuals, tried = len(sweep.ts) - 1, [np.nan], None
        finite = not stages.before or sweep.run_in_order(stages.before)
        if finite and stages.iterated:
            tried = self._iterate(sweep, span, report)
            residuals = tried[1].residuals
        converged = finite and (tried is None or tried[1].result is RESULTS.successful)
        record.sweeps += sweep.sweeps or 1
        if converged and sweep.run_in_order(stages.after):
            record.add(sweep, span, residuals if tried else [0.0], ends_at_jump)
            record.extend_recent(tried[1].best if tried else {}, ends_at_jump)
            self._schedule.converged()
            self._on_window(sweep, span)
            return None
        if self._schedule.can_shorten(steps):
            self._schedule.shorten(steps)
            return None
        result, why = (
            diagnose(problem, sweep, *tried) if tried and not converged else not_finite(sweep)
        )
        message = f"The solve failed in {sweep.describe()}. {why}"
        return _Failure(result=result, message=message, residuals=residuals)

    def _iterate(
        self, sweep: HostSweep, span: slice, report: Report
    ) -> tuple[WindowIteration, Attempt]:
        problem, record, steps = self._problem, self._record, len(sweep.ts) - 1
        can_shorten = self._schedule.can_shorten(steps)
        guarded = can_shorten and steps > _SHORT

        def attempt_from(guess: Blocks, model: Model | None) -> tuple[Any, Attempt]:
            iteration = WindowIteration(sweep, problem.solver, guess, record.peaks)
            attempt = iteration.run(
                _BEFORE_SHORTENING if can_shorten else _BEFORE_FAILING,
                model,
                GrowthGuard(sweep, self._trusted(guess)) if guarded else None,
                lambda: report(record.start, self._runner.runs),
            )
            record.iterations += len(attempt.residuals) - 1
            return iteration, attempt

        guess = self._guess(sweep, span, guarded)
        found = attempt_from(guess, self._model(steps, guess))
        if found[1].result is RESULTS.successful:
            return found
        self._models.pop(steps, None)
        # Both the guess and the secants come from the past, which misleads after a sudden change.
        return found if can_shorten or not record.windows else attempt_from(self._held(steps), None)

    def _held(self, steps: int) -> Blocks:
        return {n: block[:, -1:].repeat(steps + 1, 1) for n, block in self._record.recent.items()}

    def _trusted(self, guess: Blocks) -> np.ndarray:
        return np.maximum(np.concatenate(list(self._record.peaks.values())), peaks(guess))

    def _guess(self, sweep: HostSweep, span: slice, guarded: bool) -> Blocks:
        if self._given is not None:
            return sweep.fed_back(samples(self._given, span))
        recent, points = self._record.recent, len(sweep.ts)
        if next(iter(recent.values())).shape[1] == 1:
            return self._held(points - 1)
        guess = {n: extrapolate(block, points) for n, block in recent.items()}
        wild = guarded and is_leap(guess, self._trusted(recent)).any()
        return self._held(points - 1) if wild else guess

    def _model(self, steps: int, like: Blocks) -> Model | None:
        if not isinstance(self._problem.solver, Anderson):
            return None
        in_jax = not any(isinstance(each, Boxes) for each in self._problem.members.values())
        if in_jax and sum(block.size for block in like.values()) > _LARGE:
            return None
        self._models[steps] = self._models.pop(steps, None) or new_model(like)
        if len(self._models) > _MOST_MODELS:
            del self._models[next(iter(self._models))]
        return self._models[steps]


def _checked(guess: Any, problem: HostProblem) -> Blocks:
    waveforms = {}
    for key, given in Modules(problem.system).by_type(guess, "guess").items():
        modules, outputs = problem.members[key].y0.shape
        waveforms[key], expected = np.asarray(given, float), (modules, len(problem.ts), outputs)
        if waveforms[key].shape != expected or not np.isfinite(waveforms[key]).all():
            raise ValueError(
                f"`{label('guess', key)}` must be finite and have shape (modules, steps + 1, "
                f"outputs) = {expected}, got {waveforms[key].shape}."
            )
    return problem.layout.pack(waveforms)
