"""What a local error is relative to."""

import numpy as np

from .track import Values

_NOISE = 1e-9  # of a signal's size: if it varies less, that is round-off
_TINY = 1e-280  # leaves room to divide by it


class Scale:
    """About the deviation of each of some signals, from its extremes over all modules."""

    def __init__(self, ports: int, before: np.ndarray | None) -> None:
        """`before` is that of the pass before, which saw the whole horizon."""
        self._low, self._high = np.full(ports, np.inf), np.full(ports, -np.inf)
        self._least = np.full(ports, _TINY) if before is None else before

    def _of(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return (high - low) / 3 + _NOISE * abs(high)

    def __call__(self, values: Values) -> np.ndarray:
        """With `values`, which are on trial."""
        low, high = (
            np.minimum(self._low, values.min((0, 1))),
            np.maximum(self._high, values.max((0, 1))),
        )
        return np.maximum(self._of(low, high), self._least)

    def include(self, values: Values) -> None:
        np.minimum(self._low, values.min((0, 1)), out=self._low)
        np.maximum(self._high, values.max((0, 1)), out=self._high)

    @property
    def so_far(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.fmax(self._of(self._low, self._high), _TINY)
