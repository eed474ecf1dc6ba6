"""Defect correction: solve with surrogates, run the real modules once, add the difference.

With `B` the real module, `S` its surrogate and `u` the inputs of the last solve, the next solve has
`S + B(u) − S(u)` in its place. At a fixed point of this, the surrogate has cancelled.
"""

import bisect
import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._cosim.conclusion import conclude
from .._cosim.even.march import EvenMarch
from .._cosim.even.sweep import HostSweep
from .._cosim.problem import HostProblem
from .._cosim.running.boxes import Boxes
from .._cosim.running.jobs import Job, Runner
from .._cosim.running.members import Answer, Member
from .._model.errors import StartAgain
from .._model.solution import Solution

# By type. A sample at which a signal jumps stands twice, with its value before and after.
Waveforms = dict[str, Float[np.ndarray, "modules samples ports"]]


class CorrectedSolve(NamedTuple):
    solution: Solution
    failure: str  # the cause and the remedy, if it failed
    coupled: Waveforms  # the outputs that gave the inputs
    us: Waveforms
    ys: Waveforms


class _Corrected(Member):
    """A member with a given waveform added to its outputs."""

    def __init__(self, member: Member, defect: np.ndarray, correction: "Correction") -> None:
        vars(self).update(vars(member), resumable=True)
        self._member, self._defect, self._correction = member, defect, correction

    def run(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Answer:
        ys, x1 = self._member.run(module, ts, x0, us)
        return ys + self._defect[module, self._correction.place(ts)], x1

    def run_all(self, ts: np.ndarray, x0: list[Any], us: np.ndarray) -> tuple[np.ndarray, list]:
        ys, x1 = self._member.run_all(ts, x0, us)
        return ys + self._defect[:, self._correction.place(ts)], x1


class Correction:
    """`approximate` is the problem `exact` with surrogates for the types `keys`."""

    def __init__(
        self,
        exact: HostProblem,
        approximate: HostProblem,
        keys: Sequence[str],
        runner: Runner | None = None,
    ) -> None:
        self.exact, self._approximate, self.keys = exact, copy.copy(approximate), list(keys)
        self.runner, steps = runner or Runner(None), exact.grid.steps
        if not approximate.window_is_fixed:
            ticks = (n for period in exact.discrete.periods for n in range(period, steps, period))
            self._approximate.jumps = sorted({*exact.jumps, *ticks})
        self._jumps = [jump for jump in self._approximate.jumps if jump < steps]
        ends = [0, *self._jumps, steps]
        self._segments = [exact.ts[start : end + 1] for start, end in itertools.pairwise(ends)]

    def place(self, ts: np.ndarray) -> slice:
        """Where the window with the times `ts` lies in `Waveforms`."""
        start = int(np.searchsorted(self.exact.ts, ts[0]))
        start += bisect.bisect(self._jumps, start)
        return slice(start, start + len(ts))

    def on_the_grid(self, waveform: np.ndarray) -> np.ndarray:
        """One of `Waveforms`, with the later value at each jump."""
        return np.delete(waveform, [jump + n for n, jump in enumerate(self._jumps)], axis=1)

    def solve(self, defects: Waveforms, guess: Any = None) -> CorrectedSolve:
        """The solve with the surrogates, whose outputs get the `defects` added."""
        members, layout = self._approximate.members, self._approximate.layout
        problem = self._approximate.with_members(
            {key: _Corrected(members[key], defect, self) for key, defect in defects.items()}
        )
        samples = len(problem.ts) + len(self._jumps)

        def blank(side: str) -> Waveforms:
            return {
                key: np.full((len(each.x0), samples, len(getattr(each, side))), np.nan)
                for key, each in members.items()
            }

        coupled, us, ys = blank("outputs"), blank("inputs"), blank("outputs")

        def keep(sweep: HostSweep, span: slice) -> None:
            place = self.place(sweep.ts)
            for key in members:
                ys[key][:, place], us[key][:, place] = layout.view(sweep.ys, key), sweep.us[key]
                iterated = sweep.given is not None and key in problem.coupling.stages.iterated
                coupled[key][:, place] = layout.view(sweep.given if iterated else sweep.ys, key)  # pyright: ignore

        found = conclude(EvenMarch(problem, self.runner, guess=guess, on_window=keep), self.runner)
        return CorrectedSolve(
            solution=found.solution, failure=found.failure, coupled=coupled, us=us, ys=ys
        )

    def run_real(
        self, us: Waveforms, modules: Mapping[str, Sequence[int]] | None = None
    ) -> tuple[Waveforms, dict[str, list[Any]]]:
        """The outputs and final states of the real modules on the inputs `us`, or of some."""
        members = {key: self.exact.members[key] for key in self.keys}
        chosen = modules or {key: range(len(each.x0)) for key, each in members.items()}
        states = {(key, n): members[key].x0[n] for key in members for n in chosen[key]}
        parts: dict[tuple[str, int], list[np.ndarray]] = {module: [] for module in states}
        for ts in self._segments:
            jobs = [self._job(members[key], n, ts, x0, us[key]) for (key, n), x0 in states.items()]
            try:
                answers = self._run(jobs, f"its run from t = {ts[0]:g} to {ts[-1]:g}")
            except StartAgain:
                return self.run_real(us, modules)
            for module, (ys, x1) in zip(parts, answers, strict=True):
                parts[module].append(ys[-len(ts) :])
                states[module] = x1
        return (
            {
                key: np.array([np.concatenate(parts[key, n]) for n in chosen[key]])
                for key in members
            },
            {key: [states[key, n] for n in chosen[key]] for key in members},
        )

    def _job(self, member: Member, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Job:
        """One module's run over the segment `ts`, or up to its end if the module cannot resume."""
        own = us[module, self.place(ts)]
        if not member.resumable:
            start = int(np.searchsorted(self.exact.ts, ts[0]))
            own = np.concatenate([self.on_the_grid(us[module, None])[0, :start], own])
            ts, x0 = self.exact.ts[: len(own)], member.x0[module]
        return Job(member=member, module=module, ts=ts, x0=x0, us=own)

    def _run(self, jobs: list[Job], span: str) -> list[Answer]:
        if all(isinstance(job.member, Boxes) for job in jobs):
            answers: list[Any] = self.runner.run(jobs, lambda: span)
            for rejection in (each for each in answers if isinstance(each, Exception)):
                raise rejection
            return answers
        self.runner.runs += len(jobs)
        return [job.member.run(job.module, job.ts, job.x0, job.us) for job in jobs]
