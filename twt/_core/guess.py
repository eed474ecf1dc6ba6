"""A window's first iterate: given by the user, or extrapolated from the window before."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import as_floats, namespace
from .._base.precision import full_precision
from .._model.grid import Grid
from .._model.modules import Modules, label
from .axes import Waveforms
from .operators.conventions import differences
from .sweep import Sweep

_TERMS = 7  # of the extrapolation: with one fewer, the oscillators take a third more sweeps
_MANY_MODULES = 200  # XLA's matrix products beat its fused sum at 1,000 modules, and lose at 20


def as_waveforms(sweep: Sweep, grid: Grid, value: Any, name: str) -> Waveforms:
    """`value`, which a user passed in the form of `sol.ys`."""
    waveforms = {}
    for key, start in jax.eval_shape(lambda: sweep.outputs_at_start()).items():
        leaf = as_floats(Modules(sweep.system).by_type(value, name)[key], label(name, key))
        expected = (start.shape[0], grid.steps + 1, start.shape[2])
        if leaf.shape != expected:
            raise ValueError(
                f"`{label(name, key)}` must have shape (modules, steps + 1, outputs) = {expected}, "
                f"got {leaf.shape}."
            )
        waveforms[key] = leaf.astype(start.dtype)
    return waveforms


def extrapolate(previous: Float[Any, "channels samples modules"], points: int) -> Any:
    """Continue the waveforms `previous` to `points` samples from their last.

    Newton's backward series is summed up to its smallest term, so the degree is high for smooth
    waveforms and low for spikes, noise or a long window.
    """
    steps = previous.shape[1] - 1
    spacing, terms = max(1, steps // 10), min(_TERMS, steps)
    weights = _binomials(points, spacing, terms)
    if namespace(previous) is np or previous.shape[2] >= _MANY_MODULES:
        return _in_few_operations(previous[:, ::-spacing][:, : terms + 1], weights)
    nodes = tuple(previous[:, steps - spacing * n, None] for n in range(terms + 1))
    guess, *changes = differences(nodes)
    weights = jnp.asarray(weights, previous.dtype)
    sizes = weights[-1] * jnp.abs(jnp.concatenate(changes, 1)).sum(2)
    smallest = jnp.argmin(sizes, axis=1)[:, None, None]
    for n, change in enumerate(changes):
        guess += jnp.where(n < smallest, weights[:, n, None], 0) * change
    return guess


@full_precision
def _in_few_operations(nodes: Any, weights: np.ndarray) -> Any:
    """The same sum by matrix products: for many modules, and for NumPy, which fuses nothing."""
    last, terms, weights = nodes[:, :1], weights.shape[1], weights.astype(nodes.dtype)
    # Exactly zero for a constant.
    changes = _backward_differences(terms).astype(nodes.dtype) @ (nodes - last)
    smallest = (weights[-1] * abs(changes).sum(2)).argmin(1)
    return last + (weights * (np.arange(terms) < smallest[:, None])[:, None]) @ changes


@functools.cache
def _backward_differences(terms: int) -> np.ndarray:
    orders = range(1, terms + 1)
    return np.array([[(-1.0) ** k * math.comb(n, k) for k in range(terms + 1)] for n in orders])


@functools.lru_cache(maxsize=8)
def _binomials(points: int, spacing: int, terms: int) -> np.ndarray:
    ahead = np.arange(points)[:, None] / spacing
    return np.cumprod((ahead + np.arange(terms)) / np.arange(1, terms + 1), axis=1)
