"""Continuing evenly spaced samples.

Newton's backward series is summed up to its smallest term, so the degree is high for smooth samples
and low for spikes, noise or a long way ahead.
"""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from .precision import full_precision

_TERMS = 7  # of the extrapolation: with one fewer, the oscillators take a third more sweeps


@full_precision
def by_matrix_products(previous: Float[Any, "channels samples columns"], points: int) -> Any:
    """`points` samples from the last of `previous`, which is an array of NumPy or of JAX."""
    spacing, weights = backward_series(previous.shape[1], points)
    terms, weights = weights.shape[1], weights.astype(previous.dtype)
    nodes = previous[:, ::-spacing][:, : terms + 1]
    last = nodes[:, :1]
    # Exactly zero for a constant.
    changes = _backward_differences(terms).astype(nodes.dtype) @ (nodes - last)
    smallest = (weights[-1] * abs(changes).sum(2)).argmin(1)
    return last + (weights * (np.arange(terms) < smallest[:, None])[:, None]) @ changes


@functools.lru_cache(maxsize=32)
def backward_series(samples: int, points: int) -> tuple[int, Float[np.ndarray, "points terms"]]:
    """The spacing of the nodes among `samples`, and the weight of each difference at each point."""
    spacing, terms = max(1, (samples - 1) // 10), min(_TERMS, samples - 1)
    ahead = np.arange(points)[:, None] / spacing
    return spacing, np.cumprod((ahead + np.arange(terms)) / np.arange(1, terms + 1), axis=1)


@functools.cache
def _backward_differences(terms: int) -> np.ndarray:
    orders = range(1, terms + 1)
    return np.array([[(-1.0) ** k * math.comb(n, k) for k in range(terms + 1)] for n in orders])
