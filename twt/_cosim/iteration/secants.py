"""A model of the sweep's Jacobian from earlier windows, for a system of any size."""

import numpy as np
from jaxtyping import Float

_Columns = Float[np.ndarray, "unknowns columns"]

_INDEPENDENT = 0.1  # of its length: what a secant must add to the others, or else it adds noise
_RANK = 60  # that is kept: cheap even for a thousand ports


class SecantModel:
    """An estimate `M ≈ (I − J_F)⁻¹ − I`, so that `F(x) + M (F(x) − x)` is a Newton step.

    Each window changes `M` as little as will fit its own secants. This is the multi-vector
    quasi-Newton method (Bogaers et al., 2014), which preCICE calls IQN-IMVJ.
    """

    def __init__(self, unknowns: int) -> None:
        self._left = self._right = np.zeros((unknowns, 0))  # M = left @ right.T

    def correction(self, defect: np.ndarray) -> np.ndarray:
        return self._left @ (defect @ self._right)

    def learn(self, values: _Columns, defects: _Columns, scale: np.ndarray, noise: float) -> None:
        """Fit one window's `F(x)` and `F(x) − x`, in the norm that divides by `scale`.

        Secants as short as `noise` in that norm count for little.
        """
        scale = scale[:, None]
        changes = np.diff(defects) / scale
        lengths = np.linalg.norm(changes, axis=0) + noise
        basis, singular, mix = np.linalg.svd(changes / lengths, full_matrices=False)
        kept = singular > _INDEPENDENT
        basis, images = basis[:, kept], -np.diff(values) / lengths @ mix[kept].T / singular[kept]
        missing = images - self._left @ (self._right.T @ (basis * scale))
        self._left = np.hstack([self._left, missing])
        self._right = np.hstack([self._right, basis / scale])
        if self._left.shape[1] > 2 * _RANK:
            self._compress(scale)

    def _compress(self, scale: _Columns) -> None:
        basis, triangle = np.linalg.qr(self._right * scale)
        left = self._left @ triangle.T
        strongest = np.linalg.svd(left / scale, full_matrices=False)[2][:_RANK].T
        self._left, self._right = left @ strongest, basis @ strongest / scale
