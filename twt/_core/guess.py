"""A window's first iterate: given by the user, or extrapolated from the window before."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import as_floats
from .._base.extrapolation import backward_series, by_matrix_products
from .._model.grid import Grid
from .._model.modules import Modules, label
from .axes import Waveforms
from .operators.conventions import differences
from .sweep import Sweep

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


def extrapolate(previous: Float[Array, "channels samples modules"], points: int) -> Array:
    """`by_matrix_products`, as one fused sum if the modules are few."""
    if previous.shape[2] >= _MANY_MODULES:
        return by_matrix_products(previous, points)
    last = previous.shape[1] - 1
    spacing, weights = backward_series(previous.shape[1], points)
    nodes = tuple(previous[:, last - spacing * n, None] for n in range(weights.shape[1] + 1))
    guess, *changes = differences(nodes)
    weights = jnp.asarray(weights, previous.dtype)
    sizes = weights[-1] * jnp.abs(jnp.concatenate(changes, 1)).sum(2)
    smallest = jnp.argmin(sizes, axis=1)[:, None, None]
    for n, change in enumerate(changes):
        guess += jnp.where(n < smallest, weights[:, n, None], 0) * change
    return guess
