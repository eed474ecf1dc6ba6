"""A `StateSpace` before its training, and its members, which are trained one by one."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy.linalg import block_diag

from ...._base.arrays import nonzero
from ...._base.trees import add
from ..._recipe import Recipe
from ..data.dataset import Dataset
from ..data.parts import early_and_late
from ..model import CausalLayout, CausalModel, shapes_of_member
from ..state_space import Member, StateSpace
from .descent import AbstractStart, Descent, DescentState, Scaled, best_weights
from .first_state import first_state
from .linear import LinearModel, relaxing
from .modes import states

_DECAY = 10.0  # on the squared weights, in a loss that counts each sample's relative error as 1
_FLAT = 1e-2  # a combination of the states that varies less is not magnified further
_STEEPEST = 10  # times the loss: a longer gradient comes from a run that has gone astray


class _Weights(NamedTuple):
    member: Member
    starts: Float[Any, "states runs"]  # the change of each run's first state


class _Start(AbstractStart):
    network: StateSpace  # of one member
    starts: Float[Any, "runs states"]
    reach: Float[Any, "states states"]  # from a change of the starts to the states
    decay: Float[Any, ""]

    def weights(self) -> _Weights:
        return _Weights(member=self.network.members[0], starts=0 * self.starts.T)

    def first_states(self, weights: _Weights) -> Float[Any, "runs states"]:
        return self.starts + weights.starts.T @ self.reach

    def outputs(self, weights: _Weights, data: Scaled) -> Array:
        network = eqx.tree_at(lambda network: network.members, self.network, [weights.member])
        states = jnp.pad(self.first_states(weights)[data.runs], ((0, 0), (0, 1)))
        return jax.vmap(network)(data.z, states, data.us)[0]

    def restrained(self, gradient: PyTree, weights: _Weights, loss: Array) -> PyTree:
        gradient = add(gradient, 2 * self.decay * loss, weights._replace(starts=0 * weights.starts))
        length = jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(gradient)))
        factor = jnp.minimum(1, _STEEPEST * loss / length)
        return jax.tree.map(lambda leaf: jnp.nan_to_num(factor * leaf), gradient)


def _member(layout: CausalLayout, rng: np.random.Generator) -> Member:
    shapes = shapes_of_member(layout)

    def draw(like: jax.ShapeDtypeStruct) -> np.ndarray:
        is_hidden = like is shapes.state_hidden or like is shapes.output_hidden
        return rng.normal(size=like.shape) / math.sqrt(like.shape[0]) * is_hidden

    return jax.tree.map(draw, shapes)


def _speed(linear: LinearModel) -> float:
    """How far the outputs move in a step, in deviations, without the noise of the recordings."""
    data = linear.data
    ys = np.stack([np.real(states(modes, data.v, data.terms)).sum(2) for modes in linear.found], 2)
    steps = np.diff(ys, axis=0)[data.valid[1:] > 0]
    return float(np.clip(np.sqrt(np.mean(steps**2)), 1 / len(ys), 1))


def _spare_filter(linear: LinearModel, rate: float) -> np.ndarray:
    """A state for what no linear model shows."""
    channels = linear.data.v.shape[2]
    mix = np.append(np.ones(channels - 1), 0) / math.sqrt(channels)
    return relaxing(np.array([rate]), mix[None], linear.data.terms.shape[1])


def _whitening(h: Float[np.ndarray, "samples states"]) -> Float[np.ndarray, "states states"]:
    spread = nonzero(h.std(0))
    scaled = (h - h.mean(0)) / spread
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(h))
    return axes / np.sqrt(np.maximum(variances, _FLAT**2)) @ axes.T / spread[:, None]


class Committee:
    """Its members differ only in their first weights. Their mean errs less than each of them.

    Attributes:
        modes: The most that any output has.
    """

    def __init__(self, data: Dataset, recipe: Recipe, most_modes: int, members: int) -> None:
        linear = LinearModel(*early_and_late(data), own_starts=True, most_modes=most_modes)
        self.modes = max(len(modes.frequencies) for modes in linear.found)
        rng, speed = np.random.default_rng(recipe.seed), _speed(linear)
        fields, h = linear.with_filters(_spare_filter(linear, speed))
        filters, seen = fields["filters"], h[linear.data.valid > 0]
        self._data, self._scaling = data, linear.scaling
        self._layout = layout = CausalLayout(
            width=max(2, recipe.width // 4), members=members, **linear.sizes(filters)
        )
        whitening = _whitening(seen)
        reach = fields["level"].max() * np.linalg.inv(whitening)
        fields |= {
            "feature_centre": np.pad(seen.mean(0), (layout.inputs, layout.components)),
            "feature_map": block_diag(np.eye(layout.inputs), whitening, np.eye(layout.components)),
            "pace": reach * speed,
        }
        decay = np.array(_DECAY / data.valid.sum())
        self._starts = [
            _Start(StateSpace(members=[_member(layout, rng)], **fields), h[0], reach, decay)
            for _ in range(members)
        ]
        # Stopping early on a stretch that is set aside raised the error on the cascaded tanks.
        self.descents = [Descent(each, linear.scaling, data, data, recipe) for each in self._starts]

    def trained(self, reached: list[DescentState]) -> CausalModel:
        """Of its first members, as many as have `reached` their last states."""
        weights, network = list(map(best_weights, reached)), self._starts[0].network
        network = dataclasses.replace(network, members=[each.member for each in weights])
        layout = dataclasses.replace(self._layout, members=len(reached))
        model = CausalModel(scaling=self._scaling, network=network, layout=layout)
        starts = np.hstack([*map(_Start.first_states, self._starts, weights)])
        return dataclasses.replace(model, first_state=first_state(model, self._data, starts))
