"""Choosing the next iterate from the last ones. A mixer serves one attempt at one fixed point."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..._base.arrays import nonzero
from .norms import channel_scales

Rows = list[np.ndarray]  # each with channels first
Map = Callable[[Rows], Rows]

_AGEING = 0.5  # what each of several dependent steps counts of the next, so that old noise fades
_EPS = float(np.finfo(float).eps)


class Mixer(Protocol):
    uses_secants: bool  # so that those of earlier windows help it too

    def step(self, fn: Map, x: Rows, fx: Rows) -> Rows:
        """The next point, given the last one `x` and `fx = fn(x)`."""
        ...


class Relaxation:
    """`X ← X + damping (F(X) − X)`."""

    uses_secants = False

    def __init__(self, damping: float) -> None:
        self._damping = damping

    def step(self, fn: Map, x: Rows, fx: Rows) -> Rows:
        return list(map(self._relaxed, x, fx))

    def _relaxed(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        if self._damping != 1:
            new = old + self._damping * (new - old)
        # A long window would amplify a flicker in the last bit.
        return np.where(abs(new - old) <= 4 * _EPS * abs(old), old, new)


class AndersonMixer:
    """The combination of the last `memory` steps that has the smallest defect."""

    uses_secants = True

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._values: list[Rows] = []  # of `fn`, newest first
        self._defects: list[Rows] = []

    def step(self, fn: Map, x: Rows, fx: Rows) -> Rows:
        defect = list(map(np.subtract, fx, x))
        self._values = [fx, *self._values[: self._memory]]
        self._defects = [defect, *self._defects[: self._memory]]
        if len(self._values) == 1:
            return fx
        scales = channel_scales(x, fx)
        weights = _least_squares(
            *(list(map(np.divide, each, scales)) for each in (_changes(self._defects), defect))
        )
        pairs = zip(fx, _changes(self._values), strict=True)
        return [value - np.einsum("i,i...->...", weights, changes) for value, changes in pairs]


def _changes(history: list[Rows]) -> Rows:
    """From each entry to the one after it in time, along a new first axis."""
    return [stack[:-1] - stack[1:] for stack in map(np.array, zip(*history, strict=True))]


def _least_squares(steps: Rows, target: Rows) -> np.ndarray:
    """The weights that best mix `steps` into `target`, with the newer of dependent ones."""
    blocks = [each.reshape(len(each), -1) for each in steps]
    # Not `@`, for which NumPy starts threads that compete with the black boxes' workers.
    gram: Any = sum(np.einsum("in,jn->ij", block, block) for block in blocks)
    moments = sum(np.einsum("in,n->i", b, t.ravel()) for b, t in zip(blocks, target, strict=True))
    lengths = nonzero(np.sqrt(gram.diagonal())) / _AGEING ** np.arange(len(gram), dtype=float)
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    # Below this share lies the round-off of a Gram matrix with a unit diagonal.
    inverse = np.where(values > 100 * _EPS * values[-1], 1 / nonzero(values), 0)
    weights = vectors @ (inverse * (moments / lengths @ vectors)) / lengths
    return weights if np.isfinite(weights).all() else np.zeros_like(weights)
