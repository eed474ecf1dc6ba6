"""From runs to a surrogate of the causal form."""

import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...._base.arrays import nonzero
from ..._recipe import Recipe
from ..._supervise import run_with_checkpoints
from ..._surrogate import HeldOut, summarise
from ..data.dataset import Dataset
from ..interface import Interface
from ..model import CausalModel
from ..surrogate import CausalSurrogate
from .descent import Descent
from .start import initial_causal_model
from .store import Store

_UNEXPLAINED = 0.3  # a held-out error at which the runs do not determine the module


def learn_from(
    data: Dataset, interface: Interface, recipe: Recipe, store: Store, progress: bool
) -> CausalSurrogate:
    training, validation, held_out = data.split(recipe.seed)
    model = initial_causal_model(training, validation, recipe)
    descent, problem = Descent(model, training, validation, recipe), f"{data.digest()} {recipe!r}"
    reached = store.descent(problem, descent.first_state())
    _, state = run_with_checkpoints(
        descent.run(*reached),
        reached,
        descent.steps,
        lambda reached: store.save_descent(problem, *reached),
        progress and descent.steps > 0,
    )
    surrogate = surrogate_of(descent.model(state), data, held_out, interface, recipe)
    if not surrogate.held_out.median < _UNEXPLAINED:
        warnings.warn(
            f"The runs do not identify the module: the held-out error is "
            f"{surrogate.held_out.median:.0%} of the output's variation. The output may depend on "
            "an input, a parameter or an initial state that the runs do not hold, or be mostly "
            "noise. Otherwise there are too few runs, or the module does not forget its past, as "
            "one that oscillates by itself.",
            stacklevel=3,
        )
    return surrogate


@eqx.filter_jit
def _predict(model: CausalModel, states: Any, us: Any) -> jax.Array:
    return jax.vmap(model)(states, us)[0]


def surrogate_of(
    model: CausalModel, data: Dataset, held_out: Dataset, interface: Interface, recipe: Recipe
) -> CausalSurrogate:
    with jax.enable_x64(True):
        found = np.asarray(_predict(model, model.initial_states(held_out.values), held_out.us))
    errors = np.sqrt(np.mean((found - held_out.ys) ** 2, 1, where=held_out.valid[..., None]))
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
