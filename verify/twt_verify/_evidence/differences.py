"""Directional derivatives by central differences."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .programs import on_host

DIFFERENCE_STEPS = 0.01 / 4.0 ** np.arange(
    8
)  # relative, from where curvature dominates to where round-off does


class CentralDifference(NamedTuple):
    """A derivative by central differences, with its own uncertainty and the step chosen."""

    value: Any
    uncertainty: float
    step: float


def best_difference(
    steps: np.ndarray, above: np.ndarray, below: np.ndarray, noise: float
) -> CentralDifference:
    """The central difference that changes least when the step is cut.

    `above` and `below` hold the function's change at plus and minus each step, in their rows.
    """
    slopes = ((above - below).T / (2 * steps)).T
    norm = lambda rows: np.linalg.norm(rows.reshape(len(rows), -1), axis=1)  # noqa: E731
    # On a kink the one-sided slopes differ however short the step, and either is right.
    bends = norm(above + below) / steps
    kinks = np.maximum(bends[1:] - 2 * bends[:-1] * steps[1:] / steps[:-1], 0)
    uncertainties = np.nan_to_num(
        norm(np.diff(slopes, axis=0)) + noise / steps[1:] + kinks, nan=np.inf
    )
    best = int(np.argmin(uncertainties))
    return CentralDifference(
        value=slopes[best + 1], uncertainty=float(uncertainties[best]), step=float(steps[best + 1])
    )


def random_direction(tree: PyTree, rng: np.random.Generator) -> PyTree:
    """A change in proportion to each number, which needs no units and keeps signs and zeros."""
    numbers = eqx.filter(on_host(tree), eqx.is_inexact_array)
    signed = lambda shape: rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)  # noqa: E731
    return jax.tree.map(lambda leaf: np.asarray(leaf * signed(leaf.shape), leaf.dtype), numbers)


def perturbed(tree: PyTree, change: PyTree, step: float) -> PyTree:
    shifted = lambda d, x: x if d is None else np.asarray(np.asarray(x) + step * d, d.dtype)  # noqa: E731
    return jax.tree.map(shifted, change, tree, is_leaf=lambda leaf: leaf is None)


def directional_terms(gradient: list[np.ndarray], change: PyTree) -> np.ndarray:
    """The terms of a directional derivative, from the leaves of the gradient."""
    pairs = zip(gradient, jax.tree.leaves(change), strict=True)
    terms = [np.ravel(np.real(g * d.astype(np.result_type(d, float)))) for g, d in pairs]
    return np.concatenate([np.zeros(0), *terms])
