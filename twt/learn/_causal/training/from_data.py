"""From runs to a surrogate of the causal form."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ...._base.arrays import nonzero
from ..._recipe import Recipe
from ..._supervise import run_with_checkpoints
from ..._surrogate import HeldOut, summarise
from ..data.dataset import Dataset
from ..data.parts import pieces, restarts, stretches, whole_runs
from ..interface import Interface
from ..model import CausalModel
from ..surrogate import CausalSurrogate
from .committee import Committee
from .descent import Descent, DescentState, best_weights
from .first_state import first_state
from .modes import MOST_MODES
from .start import Start, initial_causal_model
from .store import Store

_MEMBERS, _TRIAL_MEMBERS, _FEW_MODES = 4, 2, (1, 2)
_UNEXPLAINED = 0.3  # a held-out error at which the runs do not determine the module


@dataclasses.dataclass(frozen=True)
class Learner:
    interface: Interface
    recipe: Recipe
    store: Store
    progress: bool

    def from_same_start(
        self, data: Dataset, experiments: np.ndarray | None = None
    ) -> CausalSurrogate:
        """For runs that start alike, or whose values hold their `x0`."""
        training, validation, held_out = whole_runs(data, self.recipe.seed, experiments)
        model = initial_causal_model(training, validation, self.recipe)
        start = Start(model, data.valid.shape[1])
        descent = Descent(start, model.scaling, training, validation, self.recipe)
        # A checkpoint that has learned from a run that is now held out must not serve.
        repeats = experiments is not None and int(experiments.max()) + 1 < len(data)
        (state,) = self._descend([descent], data.digest() + "*" * repeats)
        model = start.trained(model, best_weights(state))
        if self.interface.is_recorded and not any(name.startswith("x0") for name in data.names):
            model = dataclasses.replace(model, first_state=first_state(model, training, None))
        return _checked(surrogate_of(model, data, held_out, self.interface, self.recipe))

    def from_own_starts(self, data: Dataset, experiments: np.ndarray) -> CausalSurrogate:
        """Learn every sample. The error is that of a second model, which has not seen some."""
        recipe = dataclasses.replace(self.recipe, steps=math.ceil(self.recipe.steps / _MEMBERS))
        descents: list[Descent] = []

        def train(committee: Committee, members: int) -> CausalModel:
            descents.extend(each for each in committee.descents[:members] if each not in descents)
            reached = dict(zip(descents, self._descend(descents, data.digest()), strict=True))
            return committee.trained([reached[each] for each in committee.descents[:members]])

        # A mode that only mimics a nonlinearity fits the recording, but no `x0` can set its state.
        # So the order is judged as a solve will use the model: from the outputs' values alone.
        whole, restarted = pieces(data), restarts(data)
        orders = [Committee(whole, recipe, MOST_MODES, _MEMBERS)]
        orders += [Committee(whole, recipe, n, _MEMBERS) for n in _FEW_MODES if n < orders[0].modes]
        chosen = orders[0]
        if chosen.descents[0].steps and len(orders) > 1:
            chosen = min(orders, key=lambda c: _misfit(train(c, _TRIAL_MEMBERS), restarted))
        model = train(chosen, _MEMBERS)
        learned, held_out = stretches(data, recipe.seed, experiments)
        trial = train(
            Committee(pieces(learned), recipe, chosen.modes, _TRIAL_MEMBERS), _TRIAL_MEMBERS
        )
        measured = surrogate_of(trial, data, held_out, self.interface, self.recipe)
        return _checked(dataclasses.replace(measured, model=model))

    def _descend(self, descents: list[Descent], problem: str) -> list[DescentState]:
        """The last state of each. Their steps are counted together."""
        problem, is_alone = f"{problem} {self.recipe!r}", len(descents) == 1
        firsts = [descent.first_state() for descent in descents]
        # In a checkpoint, a single state stands alone.
        step, stored = self.store.descent(problem, firsts[0] if is_alone else firsts)
        states, total = [stored] if is_alone else stored, sum(each.steps for each in descents)

        def advance() -> Iterator[tuple[tuple[int, Any], float]]:
            before = 0
            for n, descent in enumerate(descents):
                for (reached, state), loss in descent.run(max(0, step - before), states[n]):
                    states[n] = state
                    yield (before + reached, states[0] if is_alone else list(states)), loss
                before += descent.steps

        run_with_checkpoints(
            advance(),
            (step, stored),
            total,
            lambda reached: self.store.save_descent(problem, *reached),
            self.progress and total > 0,
        )
        return states


def _checked(surrogate: CausalSurrogate) -> CausalSurrogate:
    if not surrogate.held_out.median < _UNEXPLAINED:
        warnings.warn(
            f"The runs do not identify the module: the held-out error is "
            f"{surrogate.held_out.median:.0%} of the output's variation. The output may depend on "
            "an input, a parameter or an initial state that the runs do not hold, or be mostly "
            "noise. Otherwise there are too few runs, or the module does not forget its past, as "
            "one that oscillates by itself.",
            stacklevel=4,
        )
    return surrogate


@eqx.filter_jit
def _predict(model: CausalModel, states: Any, us: Any) -> jax.Array:
    return jax.vmap(model)(states, us)[0]


def _errors(model: CausalModel, data: Dataset) -> Float[np.ndarray, "runs outputs"]:
    first_outputs = data.ys[:, 0] if model.layout.members else None
    with jax.enable_x64(True):
        states = model.initial_states(data.values, first_outputs)
        found = np.asarray(_predict(model, states, data.us))
    return np.sqrt(np.mean((found - data.ys) ** 2, 1, where=data.valid[..., None]))


def _misfit(model: CausalModel, data: Dataset) -> float:
    squares = (_errors(model, data) / model.scaling.y_scale) ** 2
    return float(np.nan_to_num(squares.mean(1) @ data.valid.sum(1), nan=np.inf))


def surrogate_of(
    model: CausalModel,
    data: Dataset,
    held_out: Dataset,
    interface: Interface,
    recipe: Recipe,
) -> CausalSurrogate:
    errors = _errors(model, held_out)
    variation = np.sqrt(np.var(data.ys, 1, where=data.valid[..., None]).mean(0))
    moves = np.ptp(data.ys, axis=1).any(0)

    def summary(errors: np.ndarray) -> HeldOut:
        return summarise(np.nan_to_num(errors, nan=float(np.finfo(np.float32).max)))

    return CausalSurrogate(
        model=model,
        recipe=recipe,
        grid=interface.grid,
        interface=interface,
        coverage=data.coverage(),
        held_out=summary(
            (errors / np.where(moves, nonzero(variation), model.scaling.y_scale)).max(1)
        ),
        errors=tuple(map(summary, errors.T)),
        runs=len(data),
        failed_runs=0,
    )
