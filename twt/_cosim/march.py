"""Waveform relaxation in plain Python, window after window."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._model.errors import StartAgain
from .._model.modules import Modules, label
from .._model.solution import Solution
from .bar import Report, progress_bar
from .coupling.layout import Blocks, samples
from .diagnosis import rejection
from .problem import HostProblem
from .ranges import InputRanges
from .record import Record
from .running.jobs import Runner
from .schedule import Schedule
from .sweep import HostSweep
from .window import WindowSolver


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
        self._stride, self._history = stride, history
        self._runner, self._on_window = runner or Runner(None), on_window
        self._record = Record(problem, stride, history)
        self.failure = ""  # after a solve that failed, the cause and the remedy

    def solve(self, *, throw: bool, progress: bool | None) -> Solution:
        problem = self._problem
        try:
            with problem.session(), progress_bar(problem.grid, progress) as report:
                while True:
                    try:
                        failure = self._march(report)
                        break
                    except StartAgain:
                        self._record = Record(problem, self._stride, self._history)
            record = self._record
            if failure is None:
                return record.finished(self._runner)
            self.failure = failure.message
            if throw:
                raise eqx.EquinoxRuntimeError(
                    f"{failure.message} The error's `.partial` holds the windows before it. Pass "
                    "throw=False to get the failure in `result`."
                )
        except BaseException as error:
            with contextlib.suppress(AttributeError):  # an exception may be frozen
                error.partial = self._record.finished(self._runner)  # pyright: ignore
            raise
        record.note(failure.residuals)
        return record.failed(failure.result, self._runner)

    def _march(self, report: Report) -> _Failure | None:
        problem, record, runner = self._problem, self._record, self._runner
        schedule, solver = Schedule(problem), WindowSolver(problem, record, self._given)
        ranges, guess = InputRanges(problem.members, problem.solver.rtol), None

        def on_sweep() -> None:
            report(record.start, runner.runs)

        while record.start < problem.grid.steps:
            span, ends_at_jump = schedule.window(record.start)
            sweep = HostSweep(problem, runner, record, ranges, span=span, ends_at_jump=ends_at_jump)
            steps = len(sweep.ts) - 1
            found, guess = solver.solve(sweep, guess, schedule.can_shorten(steps), on_sweep), None
            record.sweeps += sweep.sweeps or 1
            if found.explain is None and (jump := sweep.first_jump() or steps) < steps:
                schedule.cut(jump)
                record.rejected += 1
                guess = samples(found.best, slice(jump + 1))
            elif found.explain is None:
                at_switch = sweep.first_jump() is not None
                record.add(sweep, found.residuals, ends_at_jump or at_switch)
                record.extend_recent(found.best, ends_at_jump or at_switch)
                schedule.converged(sweep.sweeps, at_switch)
                self._on_window(sweep, span)
            elif schedule.can_shorten(steps):
                schedule.shorten(steps)
                record.rejected += 1
            elif sweep.rejections:
                key, _ = next(iter(sweep.rejections))
                raise rejection(sweep, not record.windows, key in problem.coupling.stages.iterated)
            else:
                result, why = found.explain()
                message = f"The solve failed in {sweep.describe()}. {why}"
                return _Failure(result=result, message=message, residuals=found.residuals)
            on_sweep()
        return None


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
