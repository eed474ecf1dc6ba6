"""The map `F` over one window, for modules that are run from Python."""

from collections.abc import Sequence

import numpy as np

from ..._model.errors import StepRejected
from ..coupling.layout import Blocks
from ..problem import HostProblem
from ..ranges import InputRanges
from ..running.boxes import Boxes
from ..running.jobs import Job, Runner
from .record import Record

Inputs = dict[str, np.ndarray]  # each (modules, points, inputs)


class HostSweep:
    """Couples the outputs and runs each module, unless its input is the same as in its last run.

    Attributes:
        ys: The outputs of each module's last run.
        us: Its inputs.
        given: The outputs that the last iteration coupled, if there was one.
        x1: Its final state.
        rejections: The errors of the modules that did not take their last inputs.
        explicit: The types that get their first inputs throughout.
    """

    def __init__(
        self,
        problem: HostProblem,
        runner: Runner,
        record: Record,
        ranges: InputRanges,
        *,
        span: slice,
        ends_at_jump: bool,
    ) -> None:
        self._problem, self._runner, self.ranges = problem, runner, ranges
        self._x0, self._past, self._previous = record.states, record.past, record.previous
        self._number, self.span, self.ts = record.windows, span, problem.ts[span]
        self._couple = problem.coupling.over(self.ts, ends_at_jump)
        self._recall = record.delayed and record.delayed.recall(span.start, len(self.ts))
        self.ys = {n: block.repeat(len(self.ts), 1) for n, block in record.last.items()}
        self._discrete_values = {n: self.ys[n][r] for n, r in problem.discrete.fed_back.items()}
        self.us: Inputs = {}
        self._unclipped: Inputs = {}
        self.given: Blocks | None = None
        self.x1 = {key: list(states) for key, states in record.states.items()}
        self.rejections: dict[tuple[str, int], StepRejected] = {}
        self.sweeps, self.explicit = 0, set[str]()

    @property
    def needs_no_guess(self) -> bool:
        """Whether delays give all inputs from earlier windows."""
        return bool(self._recall and self._recall.is_ahead and self.span.start)

    def describe(self) -> str:
        return f"window {self._number} (t = {self.ts[0]:g} to {self.ts[-1]:g})"

    def __call__(self, x: Blocks) -> Blocks:
        """`F(x)`, where `x` holds the continuous outputs that are fed back."""
        if not self.run_loops(x):
            return {n: np.full_like(block, np.nan) for n, block in x.items()}
        return self.fed_back(self.ys)

    def fed_back(self, ys: Blocks) -> Blocks:
        return {n: ys[n][rows] for n, rows in self._problem.iterated.items()}

    def run_loops(self, x: Blocks) -> bool:
        """Run the modules on loops. Returns whether all did run."""
        self.sweeps += 1
        self.given = self._with_trial_values(x)
        return self._respond(self._problem.coupling.stages.iterated, self.given)

    def run_in_order(self, layers: Sequence[Sequence[str]]) -> bool:
        """Run each layer of types on the outputs so far. Returns whether all outputs are finite."""
        ran = all(self._respond(keys, self.ys, is_final=True) for keys in layers)
        return ran and not self.not_finite()

    def find_discrete_values(self, x: Blocks) -> None:
        """Run their sources first, so that no module gets a value that is only a guess."""
        for keys in self._problem.discrete.sources:
            self._respond(keys, self._with_trial_values(x))
            self.update_discrete_values()

    def update_discrete_values(self) -> str | None:
        """Feed back the discrete outputs as they now are. Returns the name of one that changes."""
        discrete = self._problem.discrete
        if not discrete.fed_back or self.not_finite():
            return None
        given, returned = (
            discrete.as_read(ys, self._previous) for ys in (self._with_trial_values({}), self.ys)
        )
        if name := discrete.unsettled(given, returned, self._problem.solver.rtol):
            self._discrete_values = {n: self.ys[n][rows] for n, rows in discrete.fed_back.items()}
        return name

    def first_jump(self) -> int | None:
        """The sample at which a discrete output ends the window."""
        return self._problem.discrete.first_jump(self.ys)

    def is_cut_short(self) -> bool:
        return self.first_jump() not in (None, len(self.ts) - 1)

    def release_ranges(self) -> bool:
        """After convergence: whether an input had been clipped, and no longer is."""
        released = [self.ranges.release(key, us) for key, us in self._unclipped.items()]
        return any(released)

    def _with_trial_values(self, x: Blocks) -> Blocks:
        ys = {n: block.copy() for n, block in self.ys.items()}
        for n, block in x.items():
            ys[n][self._problem.iterated[n]] = block
        for n, block in self._discrete_values.items():
            ys[n][self._problem.discrete.fed_back[n]] = block
        return ys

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

    def _respond(self, keys: Sequence[str], given: Blocks, is_final: bool = False) -> bool:
        """Run the types `keys`. Nothing runs on inputs that are not finite: a box might hang."""
        with np.errstate(all="ignore"):
            inputs = self._couple(self._problem.discrete.as_read(given, self._previous), keys)
            if delays := self._problem.delays:
                inputs = delays.on_the_grid(self._recall, given, {key: inputs[key] for key in keys})
        if not all(np.isfinite(inputs[key]).all() for key in keys):
            return False
        jobs, layout = [], self._problem.layout
        for key in keys:
            member, us = self._problem.members[key], inputs[key]
            if key in self.explicit:
                us = us[:, :1].repeat(len(self.ts), 1)
            if key in self._past and self.span.start:
                # In a replay, a new value here would act in the step before, which is finished.
                us, late = us.copy(), self._problem.discrete.frozen_inputs.get(key, [])
                us[:, 0, late] = self._past[key][:, self.span.start, late]
            if member.bounds:
                if is_final:
                    self.ranges.release(key, us)
                self._unclipped[key], us = us, self.ranges.clipped(key, us)
            if isinstance(member, Boxes):
                jobs += [self._job(member, module, us[module]) for module in self._changed(key, us)]
            elif key not in self.us or not np.array_equal(us, self.us[key]):
                ys, self.x1[key] = member.run_all(self.ts, self._x0[key], us)
                layout.view(self.ys, key)[...] = ys
            self.us[key] = us
        for job, answer in zip(jobs, self._runner.run(jobs, self.describe), strict=True):
            key, module = job.member.key, job.module
            if isinstance(answer, StepRejected):
                self.rejections[key, module] = answer
                continue
            self.rejections.pop((key, module), None)
            layout.view(self.ys, key)[module] = answer[0][-len(self.ts) :]
            self.x1[key][module] = answer[1]
        return not self.rejections

    def _changed(self, key: str, us: np.ndarray) -> Sequence[int]:
        if key not in self.us:
            return range(len(us))
        last = self.us[key]
        return [n for n in range(len(us)) if us[n].tobytes() != last[n].tobytes()]

    def _job(self, member: Boxes, module: int, us: np.ndarray) -> Job:
        ts, x0 = self.ts, self._x0[member.key][module]
        if not member.resumable:
            ts, x0 = self._problem.ts[: self.span.stop], member.x0[module]
            us = np.concatenate([self._past[member.key][module, : self.span.start], us])
        return Job(member=member, module=module, ts=ts, x0=x0, us=us)
