"""Solving one window: the continuous outputs by iteration, and around that the discrete ones."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._base.extrapolation import by_matrix_products
from ..._model.solution import RESULTS
from ..coupling.layout import Blocks, samples
from ..iteration.growth import GrowthGuard, is_leap, peaks
from ..iteration.loop import Attempt, WindowIteration
from ..iteration.models import Model, new_model
from ..iteration.patience import Patience
from ..problem import HostProblem
from ..running.boxes import Boxes
from .diagnosis import chatter, diagnose, not_finite
from .record import Record
from .sweep import HostSweep

_SHORT = 16  # steps; in a window up to this length, iterates have no time to explode
_BEFORE_SHORTENING = Patience(sweeps=8, factor=0.5, retreats=0)
_BEFORE_FAILING = Patience(sweeps=25, factor=0.99, retreats=8)
# Each round settles the discrete outputs at one more sample at least.
_ROUNDS_IF_LONG = 4
_MOST_MODELS = 4  # window lengths whose secants are kept
_LARGE = 2000  # unknowns: with more, a model took longer than a surrogate's sweeps, and saved none


class Outcome(NamedTuple):
    residuals: list[float]
    best: Blocks  # the continuous outputs that are fed back
    # If it failed: the result, and a message with the cause and the remedy.
    explain: Callable[[], tuple[Any, str]] | None = None


class WindowSolver:
    """`given` is the user's guess for the whole grid."""

    def __init__(self, problem: HostProblem, record: Record, given: Blocks | None) -> None:
        self._problem, self._record, self._given = problem, record, given
        self._models: dict[int, Model] = {}
        self._last_explicit = -2  # window

    def solve(
        self,
        sweep: HostSweep,
        guess: Blocks | None,
        can_shorten: bool,
        on_sweep: Callable[[], None],
    ) -> Outcome:
        """If a discrete output jumps within the window, only the part before that is solved."""
        stages, failed = self._problem.coupling.stages, lambda: not_finite(sweep)
        if not sweep.run_in_order(stages.before):
            return Outcome([np.nan], {}, failed)
        found = Outcome([0.0], {})
        if stages.iterated and not sweep.is_cut_short():
            found = self._on_the_loops(sweep, guess, can_shorten, on_sweep)
        if found.explain or sweep.is_cut_short() or sweep.run_in_order(stages.after):
            return found
        return found._replace(explain=failed)

    def _on_the_loops(
        self,
        sweep: HostSweep,
        guess: Blocks | None,
        can_shorten: bool,
        on_sweep: Callable[[], None],
    ) -> Outcome:
        problem, record, steps = self._problem, self._record, len(sweep.ts) - 1
        is_long = can_shorten and steps > _SHORT
        guess = guess or self._guess(sweep, is_long)
        if not record.windows:
            sweep.find_discrete_values(guess)

        def attempt_from(guess: Blocks, uses_model: bool) -> tuple[Any, Attempt]:
            if not guess or sweep.needs_no_guess:
                on_sweep()
                ran = sweep.run_loops(guess)
                ran = ran and not (guess and sweep.not_finite())
                result = RESULTS.successful if ran else RESULTS.nonfinite
                return None, Attempt(result, [0.0], sweep.fed_back(sweep.ys), 0)
            iteration = WindowIteration(sweep, problem.solver, guess, record.peaks)
            mixer = problem.new_mixer()
            attempt = iteration.run(
                mixer,
                _BEFORE_SHORTENING if can_shorten else _BEFORE_FAILING,
                self._model(steps, guess) if uses_model and mixer.uses_secants else None,
                GrowthGuard(sweep, self._trusted(guess)) if is_long else None,
                on_sweep,
            )
            record.iterations += len(attempt.residuals) - 1
            return iteration, attempt

        # Both the guess and the secants come from the past, which misleads after a sudden change.
        may_hold, uses_model = not can_shorten and record.windows > 0, True
        better_guesses, unsettled = len(problem.members) * (not can_shorten), None
        spare_rounds = _BEFORE_SHORTENING.sweeps + problem.solver.max_steps * (not can_shorten)
        for _ in range(_ROUNDS_IF_LONG if is_long else steps + spare_rounds):
            iteration, attempt = attempt_from(guess, uses_model)
            if attempt.result is RESULTS.successful:
                guess, unsettled = attempt.best, sweep.update_discrete_values()
                if not unsettled and (sweep.is_cut_short() or not sweep.release_ranges()):
                    return Outcome(attempt.residuals, attempt.best)
                record.iterations += 1
                continue
            self._models.pop(steps, None)
            if may_hold:
                guess, may_hold, uses_model = self._held(steps), False, False
            elif sweep.rejections and better_guesses:  # from the modules that did run
                guess, better_guesses = sweep.fed_back(sweep.ys), better_guesses - 1
                sweep.update_discrete_values()
            elif not can_shorten and self._step_over_a_switch(sweep, attempt):
                guess = self._held(steps)
            else:
                explain = functools.partial(diagnose, problem, sweep, iteration, attempt)
                return Outcome(attempt.residuals, attempt.best, explain)
        return Outcome([np.nan], guess, lambda: chatter(unsettled))

    def _step_over_a_switch(self, sweep: HostSweep, attempt: Attempt) -> bool:
        """Hold the inputs of modules that can switch, for this one step. Returns whether any can.

        A switch inside a module may undo its own cause within a step, which leaves no fixed point.
        That happens in single steps, and two in a row are some other failure.
        """
        problem, window = self._problem, self._record.windows
        has_steps_left = len(attempt.residuals) <= problem.solver.max_steps
        cycles = attempt.result is RESULTS.max_steps_reached and has_steps_left
        if not cycles or problem.window_is_fixed or window <= self._last_explicit + 1:
            return False
        looped = {key: problem.members[key] for key in problem.coupling.stages.iterated}
        sweep.explicit = {key for key, each in looped.items() if each.discrete or each.is_exported}
        self._last_explicit = window
        return bool(sweep.explicit)

    def _held(self, steps: int) -> Blocks:
        return {n: block[:, -1:].repeat(steps + 1, 1) for n, block in self._record.recent.items()}

    def _trusted(self, guess: Blocks) -> np.ndarray:
        return np.maximum(np.concatenate(list(self._record.peaks.values())), peaks(guess))

    def _guess(self, sweep: HostSweep, is_long: bool) -> Blocks:
        if self._given is not None:
            return sweep.fed_back(samples(self._given, sweep.span))
        recent, points = self._record.recent, len(sweep.ts)
        if all(block.shape[1] == 1 for block in recent.values()):
            return self._held(points - 1)
        guess = {n: by_matrix_products(block, points) for n, block in recent.items()}
        wild = is_long and is_leap(guess, self._trusted(recent)).any()
        return self._held(points - 1) if wild else guess

    def _model(self, steps: int, like: Blocks) -> Model | None:
        in_jax = not any(isinstance(each, Boxes) for each in self._problem.members.values())
        if in_jax and sum(block.size for block in like.values()) > _LARGE:
            return None
        self._models[steps] = self._models.pop(steps, None) or new_model(like)
        if len(self._models) > _MOST_MODELS:
            del self._models[next(iter(self._models))]
        return self._models[steps]
