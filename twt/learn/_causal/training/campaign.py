"""Spending a budget of runs of a black box, in rounds.

Each round solves the coupled system with what the rounds before have taught, and runs the box on
the inputs that result. A run depends only on its number and on earlier rounds, so a campaign that
was interrupted continues as an unbroken one. Failures are not stored, since their cause may pass.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from ...._cosim.problem import HostProblem
from ...._cosim.running.jobs import Job, Runner
from ...._model.system import System
from ..._recipe import Recipe
from ..._supervise import progress_bar
from ..data.dataset import Dataset
from ..data.design import Design
from ..data.parts import whole_runs
from ..interface import Interface
from ..surrogate import CausalSurrogate
from .descent import Descent, best_weights
from .from_data import surrogate_of
from .pilot import Inputs, inputs_for_outputs, inputs_with_surrogate
from .start import Start, initial_causal_model
from .store import Run, Store

_ROUND_ENDS = (0.02, 0.06, 0.15, 0.4)  # as shares of the budget
_SHORTEST_ROUND = 4
_NONLINEAR = 0.03  # a linear model's error above which the last round is planned with a network
_PILOT_STEPS = 0.15  # of the recipe's
_MOST_GROWTH = 5  # of an input's range in one round: an early surrogate may be unstable
_STRAY = 2  # ranges beyond the last round's inputs: such a run would only distract the network
_MOST_TEXT = 300


@dataclasses.dataclass(frozen=True, kw_only=True)
class Campaign:
    system: System
    problem: HostProblem
    key: str
    design: Design
    interface: Interface
    recipe: Recipe
    runner: Runner
    store: Store
    _failed: dict[int, str] = dataclasses.field(default_factory=dict, init=False)

    def run(self, progress: bool) -> Dataset:
        """Make the runs that the store lacks. Returns those that are worth learning from."""
        budget, done = self.recipe.runs, self.store.runs
        ends = [0]
        for end in (max(_SHORTEST_ROUND, round(share * budget)) for share in _ROUND_ENDS):
            ends += [end] * (ends[-1] + _SHORTEST_ROUND <= end <= budget - _SHORTEST_ROUND)
        with self.problem.session(), progress_bar(progress) as bar:
            task = bar.add_task("Running", total=budget, remark="")
            for start, end in itertools.pairwise([*ends, budget]):
                if missing := [n for n in range(start, end) if n not in done]:
                    for _ in self._run_round(missing, self._typical(start, end == budget), start):
                        failed = len(self._failed)
                        remark = f"{failed} failed" * bool(failed)
                        bar.update(task, completed=len(done) + failed, remark=remark)
        if len(data := self._data(budget)) < 2:
            raise ValueError(
                f"Only {len(data)} of {budget} runs succeeded. The first error: "
                f"{self.failures()[0]}"
            )
        return _without_strays(data, self._data(budget, ends[-1]))

    def failures(self) -> list[str]:
        return [self._failed[number] for number in sorted(self._failed)]

    def _data(self, end: int, start: int = 0) -> Dataset:
        runs = [self.store.runs[n] for n in range(start, end) if n in self.store.runs]
        member, samples = self.problem.members[self.key], len(self.problem.ts)
        return Dataset(
            us=np.reshape([run.us for run in runs], (len(runs), samples, len(member.inputs))),
            ys=np.reshape([run.ys for run in runs], (len(runs), samples, len(member.outputs))),
            valid=np.ones((len(runs), samples), bool),
            values=np.reshape([run.values for run in runs], (len(runs), len(self.design.names))),
            names=tuple(self.design.names),
        )

    def _run_round(self, numbers: list[int], typical: Inputs, start: int) -> Iterator[None]:
        # The modules with the extreme inputs come first, so that the runs cover all.
        extremes = [*typical.max(1).argmax(0), *typical.min(1).argmin(0)]
        modules, values, inputs = [], [], []
        for number in numbers:
            rng = np.random.default_rng([self.recipe.seed, number])
            is_early = start > 0 and number - start < 2 * len(extremes)
            modules.append(
                int(extremes[number % len(extremes)] if is_early else rng.integers(len(typical)))
            )
            values.append(self.design.values(modules[-1], rng))
            inputs.append(self.design.inputs(typical, modules[-1], rng))
        member, ts = self.design.modules(modules, values), self.problem.ts
        jobs = [
            Job(member=member, module=n, ts=ts, x0=member.x0[n], us=us)
            for n, us in enumerate(inputs)
        ]
        runs, first_error = self.store.runs, None
        for n, answer in self.runner.as_completed(jobs):
            if isinstance(answer, Exception):
                first_error = first_error or answer
                self._failed[numbers[n]] = f"{type(answer).__name__}: {answer}"[:_MOST_TEXT]
            elif not np.isfinite(answer[0]).all():
                self._failed[numbers[n]] = "It returned NaN or infinity."
            else:
                runs[numbers[n]] = Run(us=inputs[n], ys=answer[0], values=values[n])
                self.store.save()
            yield
        if start > 0 or numbers[-1] + 1 == self.recipe.runs:
            self._refuse_if_all_failed(first_error)

    def _refuse_if_all_failed(self, cause: Exception | None) -> None:
        if (failures := self.failures()) and not self.store.runs:
            raise ValueError(
                f"All of the first {len(failures)} runs of the black box failed. The first error: "
                f"{failures[0]} If its inputs were out of range, give the boxes a typical output "
                "as `y0`, from which the first inputs follow, or lower `perturbation`."
            ) from cause

    def _typical(self, runs: int, is_last: bool) -> Inputs:
        """The inputs of the coupled system, as far as the first `runs` runs tell."""
        data, member = self._data(runs), self.problem.members[self.key]
        shape = len(member.x0), len(self.problem.ts), len(member.outputs)
        if len(data) < 2:
            found = inputs_for_outputs(
                self.problem, self.key, np.broadcast_to(member.y0[:, None], shape)
            )
            if found is None:
                raise ValueError(
                    "The system cannot be solved with this module's outputs held at `y0`, which "
                    "gives the first inputs to run it on. Give it a typical output as `y0`."
                )
            return found
        # An input that has not moved yet waits for outputs that move, as under diffusive coupling.
        is_still = np.ptp(data.us, axis=(0, 1)) == 0
        found = inputs_with_surrogate(
            self.system, self.problem, self.key, self._surrogate(data, is_last)
        )
        if found is not None:
            growth = np.ptp(found, axis=(0, 1)) / np.where(
                is_still, np.inf, np.ptp(data.us, axis=(0, 1))
            )
            mean = data.us.mean((0, 1))
            return mean + (found - mean) / np.maximum(1, growth / _MOST_GROWTH)
        if is_last:
            warnings.warn(
                "The coupled system could not be solved with an early surrogate, so the runs may "
                "not cover its inputs. twt_verify.verify tells; state each input's range in "
                "`Recipe.ranges` if they do not.",
                stacklevel=2,
            )
        recorded = np.arange(shape[0]) % len(data)
        if is_still.any():
            found = inputs_for_outputs(self.problem, self.key, data.ys[recorded])
        return data.us[recorded] if found is None else found

    def _surrogate(self, data: Dataset, is_last: bool) -> CausalSurrogate:
        recipe = dataclasses.replace(
            self.recipe, steps=max(1, int(_PILOT_STEPS * self.recipe.steps))
        )
        training, validation, _ = whole_runs(data, recipe.seed)
        model = initial_causal_model(training, validation, recipe, highest_degree=1 + is_last)
        if is_last and model.network.level.max() > _NONLINEAR:
            start = Start(model, data.valid.shape[1])
            descent = Descent(start, model.scaling, training, validation, recipe)
            *_, ((_, state), _) = descent.run(0, descent.first_state())
            model = start.trained(model, best_weights(state))
        return surrogate_of(model, data, validation, self.interface, recipe)


def _without_strays(data: Dataset, last: Dataset) -> Dataset:
    if len(last) < len(data) / 4:
        return data
    low, high = last.us.min((0, 1)), last.us.max((0, 1))
    beyond = np.maximum(low - data.us.min(1), data.us.max(1) - high)
    return data[(beyond <= _STRAY * (high - low)).all(1)]
