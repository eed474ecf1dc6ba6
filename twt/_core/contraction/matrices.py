"""A Jacobian as a matrix on the host: dense if it is small, and otherwise matrix-free."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from scipy.sparse import linalg as sparse

from ..solvers.linear import forward_mode, linearise

_SMALL = 256  # up to this size, all columns cost fewer products than ARPACK's iterations
BATCH = 32  # products in one call
Matrix = Any  # a NumPy array or a SciPy LinearOperator
Function = Callable[[PyTree, PyTree], PyTree]


def _flat(fn: Function, args: PyTree, like: PyTree, x: Array) -> Array:
    return ravel_pytree(fn(args, ravel_pytree(like)[1](x)))[0]


def _forward_products(fn: Function, args: PyTree, x: PyTree, rows: Array) -> Array:
    flat, point = functools.partial(_flat, fn, args, x), ravel_pytree(x)[0]
    product = linearise(lambda x: flat(x[0])[None], point[None], flat(point)[None])
    return jax.vmap(product)(rows[:, None])[:, 0]


def _reverse_product(fn: Function, args: PyTree, x: PyTree, v: Array) -> Array:
    return jax.vjp(functools.partial(_flat, fn, args, x), ravel_pytree(x)[0])[1](v)[0]


class JacobianProducts:
    """Products with the Jacobian of `fn(args, x)` in `x`, on flattened pytrees."""

    def __init__(self, fn: Function, args: PyTree, x: PyTree, jit: Any = eqx.filter_jit) -> None:
        leaves = jax.tree.leaves(x)
        self.size, self.dtype = sum(leaf.size for leaf in leaves), leaves[0].dtype
        self._forward, self._reverse, self._has_forward_mode = (
            functools.partial(jit(f), fn, args, x)
            for f in (_forward_products, _reverse_product, _has_forward_mode)
        )

    def has_forward_mode(self) -> bool:
        """Whether `forward` differentiates. Otherwise it takes finite differences."""
        return bool(self._has_forward_mode())

    def forward(self, columns: np.ndarray) -> np.ndarray:
        """`J @ columns`, for a matrix."""
        # Padded, since each batch size compiles.
        rows = np.pad(columns.T, ((0, -columns.shape[1] % BATCH), (0, 0))).astype(self.dtype)
        batches = [self._forward(batch) for batch in np.split(rows, len(rows) // BATCH)]
        return np.concatenate(batches)[: columns.shape[1]].T

    def reverse(self, v: np.ndarray) -> np.ndarray:
        """`Jᵀ @ v`, for a vector."""
        return np.array(self._reverse(v.ravel().astype(self.dtype)))

    def matrix(self) -> Matrix:
        if self.size <= _SMALL:
            return self.forward(np.eye(self.size))
        return _linear_operator(
            self.size,
            self.dtype,
            matvec=lambda v: np.array(self._forward(v.reshape(1, -1).astype(self.dtype)))[0],
            rmatvec=self.reverse,
            matmat=self.forward,
        )


def _has_forward_mode(fn: Function, args: PyTree, x: PyTree) -> bool:
    return forward_mode(functools.partial(fn, args), x) is not None


def _linear_operator(size: int, dtype: Any, **actions: Any) -> Matrix:
    return sparse.LinearOperator(shape=(size, size), dtype=dtype, **actions)


def restrict(matrix: Matrix, indices: np.ndarray) -> Matrix:
    """The diagonal block on `indices`."""
    if isinstance(matrix, np.ndarray):
        return matrix[np.ix_(indices, indices)]

    def apply(matrix: Matrix, v: np.ndarray) -> np.ndarray:
        padded = np.zeros((matrix.shape[0], *v.shape[1:]), matrix.dtype)
        padded[indices] = v
        return (matrix @ padded)[indices]

    if len(indices) <= _SMALL:
        return apply(matrix, np.eye(len(indices)))
    return _linear_operator(
        len(indices),
        matrix.dtype,
        matvec=lambda v: apply(matrix, v),
        rmatvec=lambda v: apply(matrix.T, v),
    )
