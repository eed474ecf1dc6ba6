"""Norms of iterates. The leading axis of each leaf holds channels, each in units of its own."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._base.arrays import nonzero
from ..._base.trees import multiply


def dot(x: PyTree, y: PyTree) -> Float[Array, ""]:
    return _flat(jax.tree.map(_totals, multiply(x, y))).sum()


def _totals(leaf: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    """Each channel's sum, shaped to broadcast against `leaf`."""
    if leaf.ndim > 1:
        # On a CPU, XLA vectorises this product, and takes four times as long to sum.
        leaf = jnp.matmul(leaf, jnp.ones((leaf.shape[-1], 1), leaf.dtype), precision="highest")
    return leaf.sum(tuple(range(1, leaf.ndim)), keepdims=True)


def _norms(leaf: Array) -> Float[Array, "channels ..."]:
    # Scaled first, since squares leave float32's range at 1e±19.
    scale = _totals(abs(leaf))
    return scale * jnp.sqrt(_totals((leaf / nonzero(scale)) ** 2))


def _totals_in_one_pass(*leaves: Float[Array, "channels ..."]) -> Sequence[Array]:
    """`_totals` of each. XLA fuses a joint sum with what it sums, and so stores no array."""
    zeros, axes = (np.zeros((), leaves[0].dtype),) * len(leaves), range(1, leaves[0].ndim)
    for _ in axes:  # time first, which leaves the modules to be vectorised
        leaves = jax.lax.reduce(leaves, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), (1,))
    return [jnp.expand_dims(leaf, tuple(axes)) for leaf in leaves]


def _defect_and_size(a: Array, b: Array) -> tuple[Array, Array]:
    difference = a - b
    least = math.sqrt(jnp.finfo(difference.dtype).tiny)
    a, b = (jnp.asarray(leaf, difference.dtype) for leaf in (a, b))
    # Clipped, which suffices, since XLA may square the factor before it multiplies by it.
    scale = jnp.clip(jnp.maximum(*_totals_in_one_pass(abs(a), abs(b))), least, 1 / least)
    squares = _totals_in_one_pass(*((leaf * (1 / scale)) ** 2 for leaf in (difference, a, b)))
    return scale * jnp.sqrt(squares[0]), scale * jnp.sqrt(jnp.maximum(*squares[1:]))


def _flat(tree: PyTree) -> Float[Array, " channels"]:
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(tree)]
    return leaves[0] if len(leaves) == 1 else jnp.concatenate(leaves)


def channel_norms(x: PyTree) -> Float[Array, " channels"]:
    return _flat(jax.tree.map(_norms, x))


def norm(x: PyTree) -> Float[Array, ""]:
    return _norms(channel_norms(x)[None])[0, 0]


def channel_scales(x: PyTree, fx: PyTree) -> PyTree:
    """Each channel's size. Dividing by it makes an iterate free of units."""
    return jax.tree.map(lambda a, b: nonzero(_defect_and_size(a, b)[1]), x, fx)


def defect_and_size(x: PyTree, fx: PyTree) -> tuple[Array, Array]:
    """`‖X − F(X)‖₂` and `max(‖X‖₂, ‖F(X)‖₂)` for each channel."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(fx), strict=True)
    defects, sizes = zip(*(_defect_and_size(a, b) for a, b in pairs), strict=True)
    return _flat(defects), _flat(sizes)


def residual(x: PyTree, fx: PyTree) -> Float[Array, ""]:
    """`‖X − F(X)‖₂ / max(‖X‖₂, ‖F(X)‖₂)` in the worst channel, with 0/0 = 0."""
    defect, size = defect_and_size(x, fx)
    return (defect / nonzero(size)).max()
