"""For runs that start anywhere: the linear model's state, with a network in its feedback."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.precision import full_precision
from .filters import monomials
from .network import AbstractNetwork, activation, affine, with_one

_REACH = 8  # deviations at which a feature levels off, so that no feedback can grow without bound


class Member(eqx.Module):
    """Two networks of one hidden layer: for the state's change, and for the outputs."""

    state_hidden: Float[Any, "features+1 width"]
    state_last: Float[Any, "features+width+1 states"]
    output_hidden: Float[Any, "features+1 width"]
    output_last: Float[Any, "features+width+1 outputs"]


def _network(hidden: Array, last: Array, features: Array) -> Array:
    return affine(last, features, activation(affine(hidden, features)))


class StateSpace(AbstractNetwork):
    """The mean of several nonlinear state-space models, each with a state of its own."""

    members: list[Member]
    feature_centre: Float[Any, " features"]
    feature_map: Float[Any, "features features"]
    pace: Float[Any, "states states"]  # from the network's results to the state's change in a step

    @property
    def states(self) -> int:
        return len(self.members) * self.filters.states + 1

    @full_precision
    def trajectory(
        self, z: Float[Array, " components"], state: Float[Array, " states"], us: Array
    ) -> tuple[Float[Array, "samples outputs"], Float[Array, "samples states-1"]]:
        terms, v = monomials(z, self.degree), with_one(us)

        def features(h: Array, v: Array) -> Array:
            scaled = (jnp.concatenate([v[:-1], h, z]) - self.feature_centre) @ self.feature_map
            return scaled * jax.lax.rsqrt(1 + (scaled / _REACH) ** 2)

        def run(member: Member, h0: Array) -> tuple[Array, Array]:
            def feedback(h: Array, v: Array) -> Array:
                return _network(member.state_hidden, member.state_last, features(h, v)) @ self.pace

            h = self.filters(terms, v, h0, 1, feedback)
            remainder = _network(member.output_hidden, member.output_last, jax.vmap(features)(h, v))
            return self.linear(terms, h, v) + self.level * remainder, h

        members = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.members)
        ys, hs = jax.vmap(run, out_axes=1)(members, state[:-1].reshape(len(self.members), -1))
        return ys.mean(1), hs.reshape(len(us), -1)
