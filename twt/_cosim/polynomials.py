"""Local polynomials through evenly spaced samples: their values, and their means over each step."""

import functools

import numpy as np
from jaxtyping import Float

# Samples in a stencil. With the four of a cubic, the error of three holds was 6 to 20 times larger.
_WIDTH = 6

_Samples = Float[np.ndarray, "samples columns"]


@functools.cache
def _coefficients(width: int) -> Float[np.ndarray, "powers samples"]:
    """Of each sample's Lagrange polynomial, in the distance from the stencil's middle."""
    return np.linalg.inv(np.vander(np.arange(width) - (width - 1) / 2, increasing=True))


def _stencils(steps: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples that serve each of `steps`, and their middle."""
    width = min(_WIDTH, samples)
    first = np.minimum(np.maximum(steps - (width - 1) // 2, 0), samples - width)
    return first[:, None] + np.arange(width), first + (width - 1) / 2


def _combined(
    values: _Samples, steps: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> _Samples:
    base = values[steps]  # so that a constant stays exactly that
    return base + (weights[:, None] @ (values[rows] - base[:, None]))[:, 0]


def interpolated(values: _Samples, positions: Float[np.ndarray, " points"]) -> _Samples:
    """`positions` count steps from the first sample."""
    steps = np.minimum(np.maximum(positions.astype(int), 0), len(values) - 1)
    rows, middles = _stencils(steps, len(values))
    powers = np.vander(positions - middles, rows.shape[1], increasing=True)
    return _combined(values, steps, rows, powers @ _coefficients(rows.shape[1]))


@functools.lru_cache(maxsize=32)
def _mean_weights(samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    steps = np.arange(samples - 1)
    rows, middles = _stencils(steps, samples)
    starts, powers = (steps - middles)[:, None], np.arange(1, rows.shape[1] + 1)
    integrals = ((starts + 1) ** powers - starts**powers) / powers
    return steps, rows, integrals @ _coefficients(rows.shape[1])


def step_means(values: _Samples) -> _Samples:
    return _combined(values, *_mean_weights(len(values)))
