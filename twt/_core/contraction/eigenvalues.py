"""The leading eigenvalue and singular value of a matrix, from products alone."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import linalg as sparse

from .matrices import BATCH, Matrix, restrict

_AGREEMENT = 5e-3  # of the estimates from J and from its transpose
_ARPACK = {"ncv": 64, "maxiter": 60, "return_eigenvectors": False}


class Estimate(NamedTuple):
    value: float
    converged: bool


def _probe(matrix: Matrix) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)


def _degenerate(matrix: Matrix) -> Estimate | None:
    """The answer for a matrix that is zero or not finite, on which LAPACK and ARPACK fail."""
    response = matrix @ _probe(matrix)
    if not np.isfinite(response).all():
        return Estimate(value=math.nan, converged=False)
    return None if response.any() else Estimate(value=0.0, converged=True)


def _leading(method: Any, matrix: Matrix, **options: Any) -> Estimate:
    """The largest modulus by ARPACK. Where it gives up, a rough one by power iteration."""
    tol = np.finfo(matrix.dtype).eps ** 0.5
    try:
        values = method(matrix, v0=_probe(matrix), **(_ARPACK | {"tol": tol} | options))
        return Estimate(value=float(np.abs(values).max()), converged=True)
    except sparse.ArpackError:
        v, growth = _probe(matrix), []
        for _ in range(2 * BATCH):
            v = matrix @ (v / (np.linalg.norm(v) or 1))
            growth.append(float(np.linalg.norm(v)))
        return Estimate(value=math.prod(g ** (1 / BATCH) for g in growth[BATCH:]), converged=False)


def radius(matrix: Matrix) -> Estimate:
    """The spectral radius."""
    if known := _degenerate(matrix):
        return known
    if isinstance(matrix, np.ndarray):
        return Estimate(value=float(np.abs(np.linalg.eigvals(matrix)).max()), converged=True)
    # Far from normal, a small Arnoldi residual proves little. Two independent runs must agree.
    right, left = (_leading(sparse.eigs, side, k=2) for side in (matrix, matrix.T))
    agree = abs(right.value - left.value) <= _AGREEMENT * right.value
    return Estimate(value=right.value, converged=right.converged and left.converged and agree)


def gain(matrix: Matrix) -> Estimate:
    """The largest singular value."""
    if known := _degenerate(matrix):
        return known
    if isinstance(matrix, np.ndarray):
        return Estimate(value=float(np.linalg.norm(matrix, 2)), converged=True)
    square = _leading(sparse.eigsh, matrix.T @ matrix, k=1, ncv=20, tol=_AGREEMENT / 10)
    return Estimate(value=math.sqrt(square.value), converged=square.converged)


def causal_radius(matrix: Matrix, instants: np.ndarray) -> Estimate | None:
    """The spectral radius of a matrix that is block triangular in time, and otherwise `None`.

    Iterative methods misread such a matrix, but its eigenvalues are those of its diagonal blocks.
    `instants` gives the time of each row and column.
    """
    if known := _degenerate(matrix):
        return known
    estimates, coupled = [Estimate(value=0.0, converged=True)], []
    for instant, response in _impulse_responses(matrix, instants):
        round_off = 100 * np.finfo(matrix.dtype).eps * response.max()
        if response[instants < instant].max(initial=0) > round_off:
            return None
        if response[instants == instant].max() > round_off:
            coupled.append(instant)
    estimates += [radius(restrict(matrix, np.flatnonzero(instants == each))) for each in coupled]
    return Estimate(
        value=max(e.value for e in estimates), converged=all(e.converged for e in estimates)
    )


def _impulse_responses(matrix: Matrix, instants: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    distinct, probe = np.unique(instants), _probe(matrix)[:, None]
    for batch in np.split(distinct, range(BATCH, len(distinct), BATCH)):
        responses = np.abs(matrix @ (probe * (instants[:, None] == batch)))
        yield from zip(batch, responses.T, strict=True)
