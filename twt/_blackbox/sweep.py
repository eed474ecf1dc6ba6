"""The map `F` over one window, for modules that are run from Python."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .jobs import Job, Runner
from .layout import Blocks
from .members import Boxes
from .problem import HostProblem

States = dict[str, list[Any]]
Inputs = dict[str, np.ndarray]  # each (modules, points, inputs)


class HostSweep:
    """Couples the outputs and runs each module, unless its input is the same as in its last run.

    Attributes:
        ys: The outputs of each module's last run.
        us: Its inputs.
        given: The outputs that the last iteration coupled, if there was one.
        x1: Its final state.
    """

    def __init__(
        self,
        problem: HostProblem,
        runner: Runner,
        *,
        number: int,
        span: slice,
        x0: States,
        past: Inputs,
        ends_at_jump: bool,
    ) -> None:
        """`past` holds the converged inputs, from the grid's start, of types that cannot resume."""
        self._problem, self._runner, self._x0, self._past = problem, runner, x0, past
        self._number, self._span, self.ts = number, span, problem.ts[span]
        self._couple = problem.coupling.over(self.ts, ends_at_jump)
        self.ys = problem.layout.full(len(self.ts), 0.0)
        self.us: Inputs = {}
        self.given: Blocks | None = None
        self.x1 = {key: list(states) for key, states in x0.items()}
        self.sweeps = 0

    def describe(self) -> str:
        return f"window {self._number} (t = {self.ts[0]:g} to {self.ts[-1]:g})"

    def __call__(self, x: Blocks) -> Blocks:
        """`F(x)`, where `x` holds the outputs that are fed back."""
        self.sweeps += 1
        coupling = self._problem.coupling
        given = {n: block.copy() for n, block in self.ys.items()}
        for n, rows in coupling.iterated.items():
            given[n][rows] = x[n]
        self.given = given
        if not self._respond(coupling.stages.iterated, given):
            return {n: np.full_like(block, np.nan) for n, block in x.items()}
        return {n: block.copy() for n, block in self.fed_back(self.ys).items()}

    def fed_back(self, ys: Blocks) -> Blocks:
        return {n: ys[n][rows] for n, rows in self._problem.coupling.iterated.items()}

    def run_in_order(self, layers: Sequence[Sequence[str]]) -> bool:
        """Run each layer of types on the outputs so far. Returns whether all outputs are finite."""
        return all(self._respond(keys, self.ys) for keys in layers) and not self.not_finite()

    def not_finite(self) -> list[str]:
        """The modules whose last outputs hold NaN or infinity."""
        if all(np.isfinite(block).all() for block in self.ys.values()):
            return []
        members, channels = self._problem.members, self._problem.layout.channels
        bad = {n: ~np.isfinite(block).all(1) for n, block in self.ys.items()}
        found = (
            members[channels[n][row][0]].name(module)
            for n, each in bad.items()
            for row, module in np.argwhere(each).tolist()
        )
        return list(dict.fromkeys(found))

    def _respond(self, keys: Sequence[str], given: Blocks) -> bool:
        """Run the types `keys`. Nothing runs on inputs that are not finite: a box might hang."""
        with np.errstate(all="ignore"):
            inputs = self._couple(given, keys)
        if not all(np.isfinite(inputs[key]).all() for key in keys):
            return False
        jobs, layout = [], self._problem.layout
        for key in keys:
            member, us = self._problem.members[key], inputs[key]
            if isinstance(member, Boxes):
                jobs += [self._job(member, module, us[module]) for module in self._changed(key, us)]
            elif key not in self.us or not np.array_equal(us, self.us[key]):
                ys, self.x1[key] = member.run_all(self.ts, self._x0[key], us)
                layout.view(self.ys, key)[...] = ys
            self.us[key] = us
        for job, (ys, x1) in zip(jobs, self._runner.run(jobs, self.describe), strict=True):
            layout.view(self.ys, job.member.key)[job.module] = ys[-len(self.ts) :]
            self.x1[job.member.key][job.module] = x1
        return True

    def _changed(self, key: str, us: np.ndarray) -> Sequence[int]:
        if key not in self.us:
            return range(len(us))
        last = self.us[key]
        return [n for n in range(len(us)) if us[n].tobytes() != last[n].tobytes()]

    def _job(self, member: Boxes, module: int, us: np.ndarray) -> Job:
        ts, x0 = self.ts, self._x0[member.key][module]
        if not member.resumable:
            ts, x0 = self._problem.ts[: self._span.stop], member.x0[module]
            us = np.concatenate([self._past[member.key][module, : self._span.start], us])
        return Job(member=member, module=module, ts=ts, x0=x0, us=us)
