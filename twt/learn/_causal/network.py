"""For runs that start alike: filters, a pointwise network, more filters, another network."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.precision import full_precision
from .filters import FilterBank, monomials


class Layers(eqx.Module):
    """The pointwise part. Each matrix has its bias as a last row."""

    first: Float[Any, "features+1 width"]
    drives: Float[Any, "width+1 drives"]
    hidden: list[Float[Any, "_ width"]]
    last: Float[Any, "_ outputs"]


def affine(weights: Array, *parts: Array) -> Array:
    return jnp.concatenate(parts, -1) @ weights[:-1] + weights[-1]


def activation(x: Array) -> Array:
    """Shaped like SiLU, and as smooth. In float64 on a CPU it takes a fraction of the time."""
    return 0.5 * x * (1 + x * jax.lax.rsqrt(2 + x * x))


def with_one(v: Array) -> Array:
    return jnp.pad(v, ((0, 0), (0, 1)), constant_values=1)


class AbstractNetwork(eqx.Module):
    """A linear model, `readout · h + direct · v`, plus `level` times a nonlinear remainder."""

    filters: FilterBank
    readout: Float[Any, "modes outputs"]
    direct: Float[Any, "channels outputs terms"]
    level: Float[Any, " outputs"]
    degree: int = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def states(self) -> int:
        """The last is 1 once the run has started."""

    @abc.abstractmethod
    def trajectory(
        self, z: Float[Array, " components"], state: Float[Array, " states"], us: Array
    ) -> tuple[Float[Array, "samples outputs"], Float[Array, "samples states-1"]]: ...

    def __call__(
        self, z: Float[Array, " components"], state: Float[Array, " states"], us: Array
    ) -> tuple[Float[Array, "samples outputs"], Float[Array, " states"]]:
        ys, states = self.trajectory(z, state, us)
        return ys, jnp.append(states[-1], jnp.ones_like(state[-1]))

    def linear(self, terms: Array, h: Array, v: Array) -> Float[Array, "samples outputs"]:
        return h[:, : len(self.readout)] @ self.readout + v @ (self.direct @ terms)


class CausalNetwork(AbstractNetwork):
    inner_filters: FilterBank
    layers: Layers
    feature_centre: Float[Any, " features"]
    feature_gain: Float[Any, " features"]

    @property
    def states(self) -> int:
        return self.filters.states + self.inner_filters.states + 1

    @full_precision
    def trajectory(
        self, z: Float[Array, " components"], state: Float[Array, " states"], us: Array
    ) -> tuple[Float[Array, "samples outputs"], Float[Array, "samples states-1"]]:
        terms, v, layers = monomials(z, self.degree), with_one(us), self.layers
        h0, k0, started = jnp.split(state, [self.filters.states, self.states - 1])
        h = self.filters(terms, v, h0, started)
        features = jnp.concatenate([us, h, jnp.broadcast_to(z, (len(us), len(z)))], 1)
        features = (features - self.feature_centre) * self.feature_gain
        hidden = activation(affine(layers.first, features))
        k = self.inner_filters(terms, with_one(affine(layers.drives, hidden)), k0, started)
        hidden = hidden + activation(affine(layers.hidden[0], hidden, k))
        for weights in layers.hidden[1:]:
            hidden = hidden + activation(affine(weights, hidden))
        ys = self.linear(terms, h, v) + self.level * affine(layers.last, hidden, k)
        return ys, jnp.concatenate([h, k], 1)
