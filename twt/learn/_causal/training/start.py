"""A `CausalNetwork` before its training: the best linear model, and layers that add nothing."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._base.arrays import nonzero
from ..._recipe import Recipe
from ..data.dataset import Dataset
from ..filters import POLE_COLUMNS, FilterBank
from ..model import CausalLayout, CausalModel, Scaling, shapes_of_layers
from ..network import CausalNetwork, Layers
from .descent import AbstractStart, Scaled
from .linear import HIGHEST_DEGREE, INDEPENDENT, LinearModel, relaxing
from .modes import Regression

_SPARE_RATES, _SPARE_MIXES = 6, 3  # filters beside the modes, for the network to read
_DRIVES, _INNER_RATES, _MOST_INNER_PAIRS = 8, 8, 8


def _spare_filters(data: Regression, scaling: Scaling, rng: np.random.Generator) -> np.ndarray:
    samples, _, channels = data.v.shape
    mixes = np.eye(channels)[:-1]
    if len(mixes) > _SPARE_MIXES:
        mixes = rng.normal(size=(_SPARE_MIXES, channels - 1)) @ mixes / math.sqrt(channels)
    rates = np.geomspace(min(1, 2 / samples), 1, _SPARE_RATES).repeat(len(mixes))
    mixes = np.tile(mixes, (_SPARE_RATES, 1))
    coefficients = relaxing(rates, mixes, data.terms.shape[1])
    # A module mostly starts at rest, so each filter starts from an input of zero if that is near.
    rest = scaling.inputs(np.zeros(channels - 1))
    coefficients[:, POLE_COLUMNS + 3 * channels - 1, 0] = mixes[:, :-1] @ (rest * (abs(rest) < 4))
    return coefficients


def _inner_filters(outer: FilterBank, samples: int, rng: np.random.Generator) -> FilterBank:
    """With the module's own resonances, through which a nonlinear force passes too."""
    pairs, terms = min(outer.pairs, _MOST_INNER_PAIRS), outer.coefficients.shape[2]
    resonant = np.maximum(np.exp(outer.coefficients[:pairs, 0, 0]), 1 / samples)
    rates = np.append(resonant, np.geomspace(1 / samples, 1, _INNER_RATES))
    mixes = np.pad(rng.normal(size=(len(rates), _DRIVES)) / math.sqrt(_DRIVES), ((0, 0), (0, 1)))
    coefficients = relaxing(rates, mixes, terms)
    coefficients[:pairs, :POLE_COLUMNS] = outer.coefficients[:pairs, :POLE_COLUMNS]
    frequencies = np.append(outer.frequencies[:pairs], np.zeros(_INNER_RATES))
    return FilterBank(coefficients=coefficients, frequencies=frequencies, pairs=pairs)


def _layers(shapes: Layers, rng: np.random.Generator) -> Layers:
    def draw(like: jax.ShapeDtypeStruct) -> np.ndarray:
        return rng.normal(size=like.shape) / math.sqrt(like.shape[0]) * (like is not shapes.last)

    return jax.tree.map(draw, shapes)


def initial_causal_model(
    data: Dataset, validation: Dataset, recipe: Recipe, highest_degree: int = HIGHEST_DEGREE
) -> CausalModel:
    rng, linear = np.random.default_rng(recipe.seed), LinearModel(data, validation, highest_degree)
    fields, h = linear.with_filters(_spare_filters(linear.data, linear.scaling, rng))
    inner = _inner_filters(fields["filters"], data.us.shape[1], rng)
    layout = CausalLayout(
        drives=_DRIVES,
        inner_modes=len(inner.frequencies),
        inner_pairs=inner.pairs,
        width=max(2, recipe.width // 2),
        depth=max(1, recipe.blocks - 1),
        **linear.sizes(fields["filters"]),
    )
    features = np.concatenate([linear.data.v[..., :-1], h], 2)[linear.data.valid > 0]
    gain = (features.std(0) > INDEPENDENT) / nonzero(features.std(0))
    network = CausalNetwork(
        inner_filters=inner,
        layers=_layers(shapes_of_layers(layout), rng),
        feature_centre=np.append(features.mean(0), np.zeros(layout.components)),
        feature_gain=np.append(gain, np.ones(layout.components)),
        **fields,
    )
    return CausalModel(scaling=linear.scaling, network=network, layout=layout)


class _Weights(NamedTuple):
    """What is trained: the layers, and changes to both banks in units of their reach."""

    layers: Layers
    filters: Float[Any, "modes _"]
    inner_filters: Float[Any, "modes _"]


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


class Start(AbstractStart):
    """The linear modes move only by about the error that is left, so that training keeps them."""

    network: CausalNetwork
    reach: tuple[Any, Any]

    def __init__(self, model: CausalModel, samples: int) -> None:
        network = model.network
        assert isinstance(network, CausalNetwork)
        is_spare = ~np.asarray(network.readout).any(1)
        sizes = np.where(is_spare, 1.0, network.readout @ network.level)
        inner = np.ones(len(network.inner_filters.frequencies))
        self.network = network
        self.reach = (
            _reach(network.filters, sizes, samples),
            _reach(network.inner_filters, inner, samples),
        )

    def weights(self) -> _Weights:
        outer, inner = (np.zeros((len(reach), reach[0].size)) for reach in self.reach)
        return _Weights(layers=self.network.layers, filters=outer, inner_filters=inner)

    def changed_by(self, weights: _Weights) -> CausalNetwork:
        def parts(network: CausalNetwork) -> tuple[Any, ...]:
            return network.filters.coefficients, network.inner_filters.coefficients, network.layers

        changes = weights.filters, weights.inner_filters
        banks = zip(parts(self.network), self.reach, changes, strict=False)
        changed = [old + reach * change.reshape(old.shape) for old, reach, change in banks]
        return eqx.tree_at(parts, self.network, (*changed, weights.layers))

    def outputs(self, weights: _Weights, data: Scaled) -> Array:
        network = self.changed_by(weights)
        at_rest = jnp.zeros(network.states, jnp.float32)
        return jax.vmap(network, (0, None, 0))(data.z, at_rest, data.us)[0]

    def trained(self, model: CausalModel, weights: _Weights) -> CausalModel:
        return dataclasses.replace(model, network=self.changed_by(weights))
