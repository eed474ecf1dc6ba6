"""The shapes of a stored shooting model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..._model.grid import Grid
from .._recipe import Recipe
from .._storage.container import Arrays
from .._windowed.surrogate import windowed_skeleton
from .model import ShootingModel
from .shear import Shear


def shooting_skeleton(
    header: dict[str, Any], recipe: Recipe, grid: Grid, arrays: Arrays
) -> ShootingModel:
    assert recipe.segments is not None
    guess = windowed_skeleton(header, recipe, grid, arrays)
    segment = windowed_skeleton(header, recipe.segments, grid, arrays, "segment")
    layout = segment.layout
    if not guess.layout.latent or grid.steps % (recipe.segments.window or 1) or layout.latent:
        raise ValueError("its segments do not fill a whole trajectory")
    return ShootingModel(
        guess=guess,
        segment=segment,
        shear=eqx.filter_eval_shape(Shear.shaped, layout.states, layout.params),
        reach=jnp.zeros((len(arrays["reach"]), layout.states), jnp.float32),
        usual_inputs=jnp.zeros((2, layout.inputs), jnp.float32),
        grid=grid,
        recipe=recipe,
    )
