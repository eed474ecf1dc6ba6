"""Gradient descent on a causal model, from its linear start."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...._base.arrays import cast
from ...._base.trees import select
from ..._optimiser import descend, first_moments, losses
from ..._recipe import Recipe
from ..data.dataset import Dataset
from ..model import Scaling
from ..network import AbstractNetwork
from .modes import EXACT

_SAMPLES_PER_EXAMPLE = 8
_FEWEST_RUNS = 2  # in a batch
_STEPS_PER_ROUND = 100  # between two looks at the validation runs


class DescentState(NamedTuple):
    weights: PyTree
    moments: Any
    best: PyTree  # on the validation runs
    least_loss: Float[Array, ""]


class Scaled(NamedTuple):
    z: Float[Array, "runs components"]
    us: Float[Array, "runs samples inputs"]
    ys: Float[Array, "runs samples outputs"]
    valid: Float[Any, "runs samples"]
    runs: Int[Array, " runs"]


def _scaled(data: Dataset, scaling: Scaling) -> Scaled:
    ys = (data.ys - scaling.y_centre) / scaling.y_scale
    arrays = scaling.components(data.values), scaling.inputs(data.us), ys, data.valid
    z, us, ys, valid = (jnp.asarray(array, jnp.float32) for array in arrays)
    return Scaled(z=z, us=us, ys=ys, valid=valid, runs=jnp.arange(len(data)))


class AbstractStart(eqx.Module):
    """A network that equals the best linear model, and the weights by which training changes it."""

    network: eqx.AbstractVar[AbstractNetwork]

    @abc.abstractmethod
    def weights(self) -> PyTree:
        """The first."""

    @abc.abstractmethod
    def outputs(self, weights: Any, data: Scaled) -> Float[Array, "runs samples outputs"]: ...

    def restrained(self, gradient: PyTree, weights: Any, loss: Array) -> PyTree:
        """The gradient to descend along."""
        return gradient


def _loss(weights: PyTree, start: AbstractStart, data: Scaled, recipe: Recipe) -> Array:
    errors = (start.outputs(weights, data) - data.ys) / jnp.maximum(start.network.level, EXACT)
    squares = ((errors**2).mean(2) * data.valid).sum(1) / data.valid.sum(1)
    return jnp.average(losses(squares, recipe), weights=data.valid.sum(1))


@eqx.filter_jit
def _advance(
    state: DescentState,
    start: AbstractStart,
    data: Scaled,
    validation: Scaled,
    batches: Any,
    steps: Any,
    recipe: Recipe,
) -> DescentState:
    """Take the steps from `steps[0]` up to `steps[1]`, each on one row of `batches`."""

    def step(n: Array, carry: Any) -> Any:
        weights, moments = carry
        batch = jax.tree.map(lambda array: array[batches[n - steps[0]]], data)
        loss, gradient = jax.value_and_grad(_loss)(weights, start, batch, recipe)
        return descend(weights, moments, start.restrained(gradient, weights, loss), n, recipe)

    weights, moments = jax.lax.fori_loop(steps[0], steps[1], step, (state.weights, state.moments))
    loss = _loss(weights, start, validation, recipe)
    best, least = select(loss < state.least_loss, (weights, loss), (state.best, state.least_loss))
    return DescentState(weights=weights, moments=moments, best=best, least_loss=least)


class Descent:
    def __init__(
        self,
        start: AbstractStart,
        scaling: Scaling,
        data: Dataset,
        validation: Dataset,
        recipe: Recipe,
    ) -> None:
        self._start, self._recipe = start, recipe
        self._data, self._validation = _scaled(data, scaling), _scaled(validation, scaling)
        runs, samples = data.valid.shape
        wanted = round(_SAMPLES_PER_EXAMPLE * recipe.batch / samples)
        self._batch = min(runs, max(_FEWEST_RUNS, wanted))
        self.steps = recipe.steps if start.network.level.max() > EXACT else 0

    def first_state(self) -> DescentState:
        weights = jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), self._start.weights())
        return DescentState(
            weights=weights,
            moments=first_moments(weights),
            best=weights,
            least_loss=jnp.asarray(np.finfo(np.float32).max),
        )

    def run(
        self, step: int, state: DescentState
    ) -> Iterator[tuple[tuple[int, DescentState], float]]:
        """The step and the state after each round, and the error on the validation runs."""
        start, runs = cast(self._start, np.float32), len(self._data.z)
        # Only what a step reads, so that the other options compile nothing.
        own = self._recipe
        recipe = Recipe(loss=own.loss, learning_rate=own.learning_rate, steps=own.steps)
        # A first round of no steps makes the linear model the one to beat.
        ends = [0] * (step == 0) + [
            *range(step + _STEPS_PER_ROUND, self.steps, _STEPS_PER_ROUND),
            self.steps,
        ]
        for end in ends if step < self.steps else []:
            rng = np.random.default_rng([own.seed, end])
            batches = rng.random((_STEPS_PER_ROUND, runs)).argsort(1)[:, : self._batch]
            steps = np.array([step, end], np.int32)
            state = _advance(state, start, self._data, self._validation, batches, steps, recipe)
            step = end
            yield (step, state), float(state.least_loss * start.network.level.mean())


def best_weights(state: DescentState) -> Any:
    return jax.tree.map(lambda array: np.asarray(array, float), state.best)
