"""Norms of iterates. The leading axis of each array holds channels, each in units of its own."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..._base.arrays import nonzero

_ByChannel = Float[np.ndarray, " channels"]
_LEAST = math.sqrt(np.finfo(float).tiny)


def _totals(values: np.ndarray) -> np.ndarray:
    return values.sum(tuple(range(1, values.ndim)), keepdims=True)


def _defect_and_size(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Scaled first, since squares may leave the range of a float.
    scale = np.maximum(_totals(abs(a)), _totals(abs(b))).clip(_LEAST, 1 / _LEAST)
    defect, *sizes = (_totals((each * (1 / scale)) ** 2) for each in (a - b, a, b))
    return scale * np.sqrt(defect), scale * np.sqrt(np.maximum(*sizes))


def defect_and_size(
    x: Sequence[np.ndarray], fx: Sequence[np.ndarray]
) -> tuple[_ByChannel, _ByChannel]:
    """`‖X − F(X)‖₂` and `max(‖X‖₂, ‖F(X)‖₂)` for each channel."""
    defects, sizes = zip(*map(_defect_and_size, x, fx), strict=True)
    return flat(defects), flat(sizes)


def channel_scales(x: Sequence[np.ndarray], fx: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each channel's size. Dividing by it makes an iterate free of units."""
    return [nonzero(size) for _, size in map(_defect_and_size, x, fx)]


def converged_channels(
    defect: _ByChannel, size: _ByChannel, rtol: float, atol: float
) -> Bool[np.ndarray, " channels"]:
    return (defect <= atol + rtol * size) & np.isfinite(size)


def flat(x: Sequence[np.ndarray]) -> np.ndarray:
    return x[0].ravel() if len(x) == 1 else np.concatenate([each.ravel() for each in x])
