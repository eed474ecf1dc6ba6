"""Norms of iterates. The leading axis of each leaf holds channels, each in units of its own."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import namespace, nonzero
from .._trees import multiply


def dot(x: PyTree, y: PyTree) -> Float[Array, ""]:
    return _flat(jax.tree.map(_totals, multiply(x, y))).sum()


def _totals(leaf: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    """Each channel's sum, shaped to broadcast against `leaf`."""
    if leaf.ndim > 1 and namespace(leaf) is jnp:
        # On a CPU, XLA vectorises this product, and takes four times as long to sum.
        leaf = jnp.matmul(leaf, jnp.ones((leaf.shape[-1], 1), leaf.dtype), precision="highest")
    return leaf.sum(tuple(range(1, leaf.ndim)), keepdims=True)


def _norms(leaf: Array, scale: Array | None = None) -> Float[Array, "channels ..."]:
    # Scaled first, since squares leave float32's range at 1e±19.
    scale = _totals(abs(leaf)) if scale is None else scale
    return scale * namespace(leaf).sqrt(_totals((leaf / nonzero(scale)) ** 2))


def _scale(a: Array, b: Array) -> Array:
    # One for both and for their difference.
    return _totals(abs(a) + abs(b))


def _sizes(a: Array, b: Array, scale: Array) -> Array:
    return namespace(scale).maximum(_norms(a, scale), _norms(b, scale))


def _flat(tree: PyTree) -> Float[Array, " channels"]:
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(tree)]
    return leaves[0] if len(leaves) == 1 else namespace(leaves[0]).concatenate(leaves)


def channel_norms(x: PyTree) -> Float[Array, " channels"]:
    return _flat(jax.tree.map(_norms, x))


def norm(x: PyTree) -> Float[Array, ""]:
    return _norms(channel_norms(x)[None])[0, 0]


def channel_scales(x: PyTree, fx: PyTree) -> PyTree:
    """Each channel's size. Dividing by it makes an iterate free of units."""
    return jax.tree.map(lambda a, b: nonzero(_sizes(a, b, _scale(a, b))), x, fx)


def defect_and_size(x: PyTree, fx: PyTree) -> tuple[Array, Array]:
    """`‖X − F(X)‖₂` and `max(‖X‖₂, ‖F(X)‖₂)` for each channel."""
    defects, sizes = [], []
    for a, b in zip(jax.tree.leaves(x), jax.tree.leaves(fx), strict=True):
        scale = _scale(a, b)
        defects.append(_norms(a - b, scale))
        sizes.append(_sizes(a, b, scale))
    return _flat(defects), _flat(sizes)


def residual(x: PyTree, fx: PyTree) -> Float[Array, ""]:
    """`‖X − F(X)‖₂ / max(‖X‖₂, ‖F(X)‖₂)` in the worst channel, with 0/0 = 0."""
    defect, size = defect_and_size(x, fx)
    return (defect / nonzero(size)).max()
