"""Windows of whole steps of the grid, which are rejected only if they do not converge."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._model.modules import Modules, label
from ..coupling.layout import Blocks, samples
from ..march import AbstractMarch, Reached, Stopped
from ..problem import HostProblem
from ..ranges import InputRanges
from ..running.jobs import Runner
from .diagnosis import rejection
from .record import Record
from .schedule import Schedule
from .sweep import HostSweep
from .window import WindowSolver


class EvenMarch(AbstractMarch):
    def __init__(
        self,
        problem: HostProblem,
        runner: Runner,
        *,
        guess: Any = None,
        history: bool = False,
        stride: int = 1,
        on_window: Callable[[HostSweep, slice], None] = lambda sweep, span: None,
    ) -> None:
        """`on_window` gets each finished window."""
        self.problem, self._given = problem, None if guess is None else _checked(guess, problem)
        self._stride, self._history = stride, history
        self._runner, self._on_window = runner, on_window
        self._start()

    def _start(self) -> None:
        problem, self.time, self._guess = self.problem, self.problem.grid.t0, None
        self._record = Record(problem, self._stride, self._history)
        self._solver = WindowSolver(problem, self._record, self._given)
        self._ranges = InputRanges(problem.members, problem.solver.rtol)
        self._schedule: Schedule | None = None  # which runs FMUs, so it waits for their session

    def reached(self) -> Reached:
        return self._record.reached()

    def _window(self, report: Callable[[float], None]) -> Stopped | None:
        problem, record = self.problem, self._record
        schedule = self._schedule = self._schedule or Schedule(problem)
        span, ends_at_jump = schedule.window(record.start)
        sweep = HostSweep(
            problem, self._runner, record, self._ranges, span=span, ends_at_jump=ends_at_jump
        )
        steps, guess, self._guess = len(sweep.ts) - 1, self._guess, None
        can_shorten = schedule.can_shorten(steps)
        found = self._solver.solve(sweep, guess, can_shorten, lambda: report(self.time))
        record.sweeps += sweep.sweeps or 1
        if found.explain is None and (jump := sweep.first_jump() or steps) < steps:
            schedule.cut(jump)
            record.rejected += 1
            self._guess = samples(found.best, slice(jump + 1))
        elif found.explain is None:
            at_switch = sweep.first_jump() is not None
            record.add(sweep, found.residuals, ends_at_jump or at_switch)
            record.extend_recent(found.best, ends_at_jump or at_switch)
            schedule.converged(sweep.sweeps, at_switch)
            self.time = sweep.ts[-1]
            self._on_window(sweep, span)
        elif can_shorten:
            schedule.shorten(steps)
            record.rejected += 1
        elif sweep.rejections:
            key, _ = next(iter(sweep.rejections))
            raise rejection(sweep, not record.windows, key in problem.coupling.stages.iterated)
        else:
            result, why = found.explain()
            record.failed = found.residuals
            return Stopped(result, f"The solve failed in {sweep.describe()}. {why}")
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
