"""Eliminating each run's first state from a linear least-squares problem."""

import numpy as np
from jaxtyping import Complex, Float


class UnknownStarts:
    """With the free responses `B = U S Vᵀ`, the least of `|r − B s|² + ridge |s|²` is `|W r|²`.

    `W` shrinks `r` along `U` by `sqrt(ridge / (S² + ridge))`, and keeps the rest.
    """

    def __init__(self, decays: Complex[np.ndarray, "runs rows modes"], ridge: float) -> None:
        responses = np.concatenate([np.real(decays), -np.imag(decays)], 2)
        self._left, singular, self._right = np.linalg.svd(responses, full_matrices=False)
        self._singular, self._ridge = singular[..., None], ridge
        self._kept = np.sqrt(ridge / (self._singular**2 + ridge))

    def removed_from(self, columns: Float[np.ndarray, "runs rows _"]) -> np.ndarray:
        """`W @ columns`."""
        return columns - self._left @ ((1 - self._kept) * (self._left.swapaxes(1, 2) @ columns))

    def of(self, misfit: Float[np.ndarray, "runs rows 1"]) -> Complex[np.ndarray, "runs modes"]:
        """The best starts, from `W r`."""
        along = self._left.swapaxes(1, 2) @ misfit * self._singular * self._kept / self._ridge
        real, imaginary = np.split((self._right.swapaxes(1, 2) @ along)[..., 0], 2, axis=1)
        return real + 1j * imaginary
