"""Gradient descent on a causal model, from its linear start."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._base.arrays import cast, nonzero
from ...._base.trees import select
from ..._optimiser import descend, first_moments, losses
from ..._recipe import Recipe
from ..data.dataset import Dataset
from ..filters import POLE_COLUMNS, FilterBank
from ..model import CausalModel, CausalNetwork, Layers
from .modes import EXACT

_SAMPLES_PER_EXAMPLE = 8
_FEWEST_RUNS = 2  # in a batch
_STEPS_PER_ROUND = 100  # between two looks at the validation runs


class _Weights(NamedTuple):
    """What is trained: the layers, and changes to both banks in units of their reach."""

    layers: Layers
    filters: Float[Any, "modes _"]
    inner_filters: Float[Any, "modes _"]


class DescentState(NamedTuple):
    weights: _Weights
    moments: Any
    best: _Weights  # on the validation runs
    least_loss: Float[Array, ""]


class _Scaled(NamedTuple):
    z: Float[Array, "runs components"]
    us: Float[Array, "runs samples inputs"]
    ys: Float[Array, "runs samples outputs"]
    valid: Float[Any, "runs samples"]


def _scaled(data: Dataset, model: CausalModel) -> _Scaled:
    scaling = model.scaling
    scaled = _Scaled(
        z=scaling.components(data.values),
        us=scaling.inputs(data.us),
        ys=(data.ys - scaling.y_centre) / scaling.y_scale,
        valid=data.valid,
    )
    return jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), scaled)


def _reach(
    bank: FilterBank, sizes: np.ndarray, samples: int
) -> Float[np.ndarray, "modes columns terms"]:
    """The change in each coefficient that changes its filter's state by about `sizes`."""
    _, columns, terms = bank.coefficients.shape
    channels = (columns - POLE_COLUMNS) // 4
    width = -np.expm1(-np.exp(bank.coefficients[:, 0, 0])) + 1 / samples
    reach = np.ones(bank.coefficients.shape) * sizes[:, None, None]
    reach[:, 1] *= np.minimum(1, width / nonzero(bank.frequencies))[:, None]
    reach[:, POLE_COLUMNS : POLE_COLUMNS + 2 * channels] *= width[:, None, None]
    reach[..., 1:] /= terms
    return reach


class _Start(eqx.Module):
    network: CausalNetwork
    reach: tuple[Any, Any]

    def changed_by(self, weights: _Weights) -> CausalNetwork:
        def parts(network: CausalNetwork) -> tuple[Any, ...]:
            return network.filters.coefficients, network.inner_filters.coefficients, network.layers

        changes = weights.filters, weights.inner_filters
        banks = zip(parts(self.network), self.reach, changes, strict=False)
        changed = [old + reach * change.reshape(old.shape) for old, reach, change in banks]
        return eqx.tree_at(parts, self.network, (*changed, weights.layers))


def _loss(weights: _Weights, start: _Start, data: _Scaled, recipe: Recipe) -> Array:
    network = start.changed_by(weights)
    at_rest = jnp.zeros(network.states, jnp.float32)
    ys, _ = jax.vmap(network, (0, None, 0))(data.z, at_rest, data.us)
    errors = (ys - data.ys) / jnp.maximum(network.level, EXACT)
    squares = ((errors**2).mean(2) * data.valid).sum(1) / data.valid.sum(1)
    return jnp.average(losses(squares, recipe), weights=data.valid.sum(1))


@eqx.filter_jit
def _advance(
    state: DescentState,
    start: _Start,
    data: _Scaled,
    validation: _Scaled,
    batches: Any,
    steps: Any,
    recipe: Recipe,
) -> DescentState:
    """Take the steps from `steps[0]` up to `steps[1]`, each on one row of `batches`."""

    def step(n: Array, carry: Any) -> Any:
        weights, moments = carry
        batch = jax.tree.map(lambda array: array[batches[n - steps[0]]], data)
        gradient = jax.grad(_loss)(weights, start, batch, recipe)
        return descend(weights, moments, gradient, n, recipe)

    weights, moments = jax.lax.fori_loop(steps[0], steps[1], step, (state.weights, state.moments))
    loss = _loss(weights, start, validation, recipe)
    best, least = select(loss < state.least_loss, (weights, loss), (state.best, state.least_loss))
    return DescentState(weights=weights, moments=moments, best=best, least_loss=least)


class Descent:
    """The linear modes move only by about the error that is left, so that training keeps them."""

    def __init__(
        self, model: CausalModel, data: Dataset, validation: Dataset, recipe: Recipe
    ) -> None:
        self._model, self._recipe, network = model, recipe, model.network
        self._data, self._validation = _scaled(data, model), _scaled(validation, model)
        runs, samples = data.valid.shape
        wanted = round(_SAMPLES_PER_EXAMPLE * recipe.batch / samples)
        self._batch = min(runs, max(_FEWEST_RUNS, wanted))
        is_spare = ~np.asarray(network.readout).any(1)
        sizes = np.where(is_spare, 1.0, network.readout @ network.level)
        inner = np.ones(len(network.inner_filters.frequencies))
        reach = (
            _reach(network.filters, sizes, samples),
            _reach(network.inner_filters, inner, samples),
        )
        self._start = _Start(network=network, reach=reach)
        self.steps = recipe.steps if network.level.max() > EXACT else 0

    def first_state(self) -> DescentState:
        outer, inner = (np.zeros((len(reach), reach[0].size)) for reach in self._start.reach)
        weights: Any = _Weights(
            layers=self._start.network.layers, filters=outer, inner_filters=inner
        )
        weights = jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), weights)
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

    def model(self, state: DescentState) -> CausalModel:
        network = self._start.changed_by(jax.tree.map(lambda a: np.asarray(a, float), state.best))
        return eqx.tree_at(lambda model: model.network, self._model, network)
