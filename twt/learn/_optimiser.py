"""The optimiser of every form.

It is SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of each matrix's gradients. optax
has none, and its Adam and Muon leave three times the error in as many steps: see docs/training.md.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.trees import add
from ._recipe import Recipe

_WARM_UP = 100  # steps, in which the optimiser finds its eigenbases
_MOMENTUM = 0.95
_MEMORY = 0.99
_OBSERVE_EVERY = 2  # steps between updates of the covariances
_ROTATE_EVERY = 40  # steps between eigendecompositions, once the start is over
_TINY = 1e-12  # keeps a quotient finite, and a norm differentiable, at zero


class _Moments(NamedTuple):
    """Of one matrix. A vector is a matrix of one column."""

    mean: Array
    square: Array
    covariances: tuple[Array, Array]
    bases: tuple[Array, Array]


def _start(weights: Array) -> _Moments:
    """In NumPy, since JAX would compile several programs for each shape."""
    zeros = np.zeros(weights.shape, weights.dtype).reshape(len(weights), -1)
    left, right = (np.eye(n, dtype=zeros.dtype) for n in zeros.shape)
    zeros, covariances, bases = jax.device_put((zeros, (0 * left, 0 * right), (left, right)))
    return _Moments(mean=zeros, square=zeros, covariances=covariances, bases=bases)


def _observe(moments: _Moments, g: Array) -> _Moments:
    left, right = moments.covariances
    decay = _MEMORY**_OBSERVE_EVERY
    return moments._replace(covariances=(decay * left + g @ g.T, decay * right + g.T @ g))


def _rotate(moments: _Moments) -> _Moments:
    bases = tuple(jnp.linalg.eigh(c / (jnp.trace(c) + _TINY**2))[1] for c in moments.covariances)
    left, right = (new.T @ old for new, old in zip(bases, moments.bases, strict=True))
    mean, square = left @ moments.mean @ right.T, left**2 @ moments.square @ right.T**2
    return moments._replace(mean=mean, square=square, bases=bases)


def _adam(moments: _Moments, g: Array, step: Array) -> tuple[Array, _Moments]:
    left, right = moments.bases
    rotated = left.T @ g @ right
    mean = _MOMENTUM * moments.mean + (1 - _MOMENTUM) * rotated
    square = _MEMORY * moments.square + (1 - _MEMORY) * rotated**2
    unbias = (jnp.sqrt(1 - _MEMORY**step) / (1 - _MOMENTUM**step)).astype(g.dtype)
    direction = left @ (unbias * mean / (jnp.sqrt(square) + _TINY)) @ right.T
    return direction, moments._replace(mean=mean, square=square)


def first_moments(weights: PyTree) -> Any:
    return jnp.zeros((), jnp.int32), [_start(leaf) for leaf in jax.tree.leaves(weights)]


def _direction(gradient: PyTree, state: Any) -> tuple[PyTree, Any]:
    step, moments = state[0] + 1, state[1]
    leaves, structure = jax.tree.flatten(gradient)
    gs = [leaf.reshape(len(leaf), -1) for leaf in leaves]
    moments = jax.lax.cond(
        step % _OBSERVE_EVERY == 0, lambda: list(map(_observe, moments, gs)), lambda: moments
    )
    due = step % jnp.where(step < _ROTATE_EVERY, 10, _ROTATE_EVERY) == 0
    moments = jax.lax.cond(due, lambda: list(map(_rotate, moments)), lambda: moments)
    moved = [_adam(m, g, step.astype(g.dtype)) for m, g in zip(moments, gs, strict=True)]
    directions = [d.reshape(leaf.shape) for (d, _), leaf in zip(moved, leaves, strict=True)]
    return structure.unflatten(directions), (step, [m for _, m in moved])


def descend(
    weights: PyTree, moments: Any, gradient: PyTree, step: Array, recipe: Recipe
) -> tuple[PyTree, Any]:
    """The weights and the moments after one step."""
    direction, moments = _direction(gradient, moments)
    done = step.astype(jnp.float32)
    rate = recipe.learning_rate * jnp.minimum((done + 1) / _WARM_UP, 1 - done / recipe.steps)
    return add(weights, -rate, direction), moments


def losses(squares: Array, recipe: Recipe) -> Array:
    """Of each example, from its squared error."""
    return squares if recipe.loss == "mse" else jnp.sqrt(squares + _TINY)
