"""The training loop."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ..._recipe import Recipe
from ..data.examples import Examples
from ..data.source import ExampleSource
from .optimise import RoundData, TrainingState, advance
from .streams import Stream, key_for

_ROUND = 2**17  # examples held at once
_ROUND_SAMPLES = 2**26  # or fewer, if their waveforms would hold more numbers than this
_OWN = 0.5
_STRIDE = 25  # steps between two looks at the clock and the loss


class Rounds:
    """Training in rounds, each on fresh examples that depend only on the seed and its number.

    If there are `own` examples, they fill a share of each round.
    """

    def __init__(self, source: ExampleSource, recipe: Recipe, own: Examples | None = None) -> None:
        self.source, self.recipe, self._own = source, recipe, own
        scale = source.scales[source.module]
        numbers = recipe.basis.size(source.window + 1) * (len(scale.u_mean) + len(scale.y_spread))
        size = min(_ROUND, _ROUND_SAMPLES // numbers, recipe.steps * recipe.batch // recipe.reuse)
        self.size = recipe.batch * max(1, size // recipe.batch)
        self.steps = self.size // recipe.batch * recipe.reuse
        self.examples = functools.lru_cache(maxsize=1)(self._draw)

    def _draw(self, number: int) -> Examples:
        key = jax.random.fold_in(key_for(Stream.DATA, self.recipe.seed), number)
        if not self._own:
            return self.source.draw(key, self.size)
        rng, count = np.random.default_rng([self.recipe.seed, number]), int(_OWN * self.size)
        own = self._own[np.resize(rng.permutation(len(self._own)), count)]
        parts = self.source.draw(key, self.size - count), own
        mixed = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return mixed[rng.permutation(self.size)]

    def run(
        self, step: int, state: TrainingState, seen: Callable[[Examples], None]
    ) -> Iterator[tuple[int, TrainingState, float]]:
        """Yield the step, the state and the loss every few steps. `seen` is told of each round."""
        recipe = self.recipe
        key = key_for(Stream.PENALTY, recipe.seed)
        unseeded = dataclasses.replace(recipe, seed=0)  # so that another seed compiles nothing
        while step < recipe.steps:
            number = step // self.steps
            examples = self.examples(number)
            seen(examples)
            data = RoundData(state, examples)
            rng = np.random.default_rng([recipe.seed, number])
            passes = [rng.permutation(self.size) for _ in range(recipe.reuse)]
            order = jnp.asarray(np.reshape(passes, (self.steps, recipe.batch)), jnp.int32)
            end = min((number + 1) * self.steps, recipe.steps)
            while step < end:
                first, step = step, min(step + _STRIDE, end)
                state, loss = advance(
                    state, data, order, jnp.int32(first), jnp.int32(step), unseeded, key
                )
                if not math.isfinite(loss):
                    raise ValueError(
                        f"Training diverged by step {step}. Lower `learning_rate` from "
                        f"{recipe.learning_rate}, or the penalty's weight."
                    )
                yield step, state, float(loss)
