"""Oscillators on a ring of springs, whose weights the gradients are taken in."""

import jax.numpy as jnp
from jaxtyping import Array, Float

import twt


def on_ring(oscillators: twt.System, weights: Float[Array, " modules"]) -> twt.System:
    """The same modules, with a spring of `weights[i]` from module `i` to the next."""
    stretch = jnp.roll(jnp.eye(len(weights)), 1, axis=1) - jnp.eye(len(weights))
    springs = twt.Linear(-stretch.T @ (weights[:, None] * stretch))
    return twt.System(oscillators.dynamics, oscillators.x0, oscillators.params, springs)
