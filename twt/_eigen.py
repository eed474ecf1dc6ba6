"""The leading eigenvalue and singular value of a Jacobian, from products alone."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from scipy.sparse import linalg as sparse

from ._solvers.linear import linearise

_SMALL = 256  # up to this size, all columns cost fewer products than ARPACK's iterations
_BATCH = 32  # products in one call
_AGREEMENT = 5e-3  # of the estimates from J and from its transpose
_ARPACK = {"ncv": 64, "maxiter": 60, "return_eigenvectors": False}

Matrix = Any  # a NumPy array or a SciPy LinearOperator


class Estimate(NamedTuple):
    value: float
    converged: bool


Function = Callable[[PyTree, PyTree], PyTree]


def _flat(fn: Function, args: PyTree, like: PyTree, x: Array) -> Array:
    return ravel_pytree(fn(args, ravel_pytree(like)[1](x)))[0]


def products(fn: Function, args: PyTree, x: PyTree, rows: Array) -> Array:
    flat, point = functools.partial(_flat, fn, args, x), ravel_pytree(x)[0]
    product = linearise(lambda x: flat(x[0])[None], point[None], flat(point)[None])
    return jax.vmap(product)(rows[:, None])[:, 0]


def transposed_product(fn: Function, args: PyTree, x: PyTree, v: Array) -> Array:
    return jax.vjp(functools.partial(_flat, fn, args, x), ravel_pytree(x)[0])[1](v)[0]


def jacobian(fn: Function, args: PyTree, x: PyTree, jit: Any = eqx.filter_jit) -> Matrix:
    """The Jacobian of `fn(args, x)` in `x`, on flattened pytrees."""
    leaves = jax.tree.leaves(x)
    size, dtype = sum(leaf.size for leaf in leaves), leaves[0].dtype
    forward, reverse = (
        functools.partial(jit(f), fn, args, x) for f in (products, transposed_product)
    )

    def matmat(columns: np.ndarray) -> np.ndarray:
        # Padded, since each batch size compiles.
        rows = np.pad(columns.T, ((0, -columns.shape[1] % _BATCH), (0, 0))).astype(dtype)
        batches = [forward(batch) for batch in np.split(rows, len(rows) // _BATCH)]
        return np.concatenate(batches)[: columns.shape[1]].T

    if size <= _SMALL:
        return matmat(np.eye(size))
    return _linear_operator(
        size,
        dtype,
        matvec=lambda v: np.array(forward(v.reshape(1, -1).astype(dtype)))[0],
        rmatvec=lambda v: np.array(reverse(v.ravel().astype(dtype))),
        matmat=matmat,
    )


def _linear_operator(size: int, dtype: Any, **actions: Any) -> Matrix:
    return sparse.LinearOperator(shape=(size, size), dtype=dtype, **actions)


def _probe(matrix: Matrix) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)


def _degenerate(matrix: Matrix) -> Estimate | None:
    """The answer for a matrix that is zero or not finite, both of which upset the libraries."""
    response = matrix @ _probe(matrix)
    if not np.isfinite(response).all():
        return Estimate(math.nan, False)
    return None if response.any() else Estimate(0.0, True)


def _leading(method: Any, matrix: Matrix, **options: Any) -> Estimate:
    """The largest modulus by ARPACK. Where it gives up, a rough one by power iteration."""
    tol = np.finfo(matrix.dtype).eps ** 0.5
    try:
        values = method(matrix, v0=_probe(matrix), **(_ARPACK | {"tol": tol} | options))
        return Estimate(float(np.abs(values).max()), True)
    except sparse.ArpackError:
        v, growth = _probe(matrix), []
        for _ in range(2 * _BATCH):
            v = matrix @ (v / (np.linalg.norm(v) or 1))
            growth.append(float(np.linalg.norm(v)))
        return Estimate(math.prod(g ** (1 / _BATCH) for g in growth[_BATCH:]), False)


def radius(matrix: Matrix) -> Estimate:
    """The spectral radius."""
    if known := _degenerate(matrix):
        return known
    if isinstance(matrix, np.ndarray):
        return Estimate(float(np.abs(np.linalg.eigvals(matrix)).max()), True)
    # Far from normal, a small Arnoldi residual proves little. Two independent runs must agree.
    right, left = (_leading(sparse.eigs, side, k=2) for side in (matrix, matrix.T))
    agree = abs(right.value - left.value) <= _AGREEMENT * right.value
    return Estimate(right.value, right.converged and left.converged and agree)


def gain(matrix: Matrix) -> Estimate:
    """The largest singular value."""
    if known := _degenerate(matrix):
        return known
    if isinstance(matrix, np.ndarray):
        return Estimate(float(np.linalg.norm(matrix, 2)), True)
    square = _leading(sparse.eigsh, matrix.T @ matrix, k=1, ncv=20, tol=_AGREEMENT / 10)
    return Estimate(math.sqrt(square.value), square.converged)


def causal_radius(matrix: Matrix, instants: np.ndarray) -> Estimate | None:
    """The spectral radius of a matrix that is block triangular in time, and otherwise `None`.

    Iterative methods misread such a matrix, but its eigenvalues are those of its diagonal blocks.
    `instants` gives the time of each row and column.
    """
    if known := _degenerate(matrix):
        return known
    estimates, coupled = [Estimate(0.0, True)], []
    for instant, response in _impulse_responses(matrix, instants):
        round_off = 100 * np.finfo(matrix.dtype).eps * response.max()
        if response[instants < instant].max(initial=0) > round_off:
            return None
        if response[instants == instant].max() > round_off:
            coupled.append(instant)
    estimates += [radius(restrict(matrix, np.flatnonzero(instants == each))) for each in coupled]
    return Estimate(max(e.value for e in estimates), all(e.converged for e in estimates))


def _impulse_responses(matrix: Matrix, instants: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    distinct, probe = np.unique(instants), _probe(matrix)[:, None]
    for batch in np.split(distinct, range(_BATCH, len(distinct), _BATCH)):
        responses = np.abs(matrix @ (probe * (instants[:, None] == batch)))
        yield from zip(batch, responses.T, strict=True)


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
