"""Norms of iterates. The leading axis of each leaf holds channels, each in units of its own."""

import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


def add(x: PyTree, factor: Array | float, y: PyTree) -> PyTree:
    """`x + factor * y`."""
    return jax.tree.map(lambda a, b: a + factor * b, x, y)


def subtract(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, x, y)


def multiply(x: PyTree, scale: PyTree) -> PyTree:
    return jax.tree.map(operator.mul, x, scale)


def divide(x: PyTree, scale: PyTree) -> PyTree:
    return jax.tree.map(operator.truediv, x, scale)


def times(factor: Array | float, x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: factor * leaf, x)


def select(condition: Array, x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), x, y)


def zeros_like(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, x)


def dot(x: PyTree, y: PyTree) -> Float[Array, ""]:
    return jax.tree.reduce(operator.add, jax.tree.map(lambda a, b: jnp.sum(a * b), x, y))


def nonzero(value: Array) -> Array:
    """A divisor: `value`, with 1 in place of 0."""
    return jnp.where(value == 0, 1, value)


def _norms(leaf: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    # Scaled first, since squares leave float32's range at 1e±19.
    axes = tuple(range(1, leaf.ndim))
    peak = jnp.max(jnp.abs(leaf), axes, keepdims=True)
    return peak * jnp.sqrt(jnp.sum((leaf / nonzero(peak)) ** 2, axes, keepdims=True))


def channel_norms(x: PyTree) -> Float[Array, " channels"]:
    return jnp.concatenate([_norms(leaf).ravel() for leaf in jax.tree.leaves(x)])


def norm(x: PyTree) -> Float[Array, ""]:
    return _norms(channel_norms(x)[None])[0, 0]


def units(x: PyTree, fx: PyTree) -> PyTree:
    """Each channel's size. Dividing by it makes an iterate free of units."""
    return jax.tree.map(lambda a, b: nonzero(jnp.maximum(_norms(a), _norms(b))), x, fx)


def defect_and_size(x: PyTree, fx: PyTree) -> tuple[Array, Array]:
    """`‖X − F(X)‖₂` and `max(‖X‖₂, ‖F(X)‖₂)` for each channel."""
    return channel_norms(subtract(x, fx)), jnp.maximum(channel_norms(x), channel_norms(fx))


def residual(x: PyTree, fx: PyTree) -> Float[Array, ""]:
    """`‖X − F(X)‖₂ / max(‖X‖₂, ‖F(X)‖₂)` in the worst channel, with 0/0 = 0."""
    defect, size = defect_and_size(x, fx)
    return jnp.max(defect / nonzero(size))
