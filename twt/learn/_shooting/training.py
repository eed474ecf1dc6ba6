"""The guess and the segment's network, trained one after the other."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._recipe import Recipe, segment_recipe
from .._windowed.data.source import ExampleSource
from .._windowed.model import Model
from .._windowed.training.rounds import Rounds
from .._windowed.training.stages import Training
from .model import ShootingModel, default_reach
from .shear import fit_shear

_OUTLIERS = 0.001  # of the inputs, at either end


def shooting_training(source: ExampleSource, recipe: Recipe) -> Training:
    system, grid, module = source.system, source.grid, source.module
    outer, segments = dataclasses.replace(recipe, segments=None), segment_recipe(recipe)
    whole = Rounds(ExampleSource(system, grid, module, outer, shows_states=True), outer)
    short = Rounds(source.following(segments), segments)

    def assemble(guess: Model, segment: Model) -> ShootingModel:
        inputs = short.source.samples(short.examples(0).us)
        return ShootingModel(
            guess=guess,
            segment=segment,
            shear=fit_shear(short.examples(0)),
            reach=default_reach(segment.layout.states),
            usual_inputs=jnp.float32(np.quantile(inputs, [_OUTLIERS, 1 - _OUTLIERS], axis=(0, 1))),
            grid=grid,
            recipe=recipe,
        )

    return Training(source=source, recipe=recipe, stages=[whole, short], assemble=assemble)
