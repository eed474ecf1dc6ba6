"""A model of the sweep's Jacobian that knows about time, for a system with few ports.

On the benchmarks' plant and tanks it takes 15 to 37% fewer runs than `SecantModel`.
"""

import functools

import numpy as np
from jaxtyping import Float, Int

_INTEGRALS = 4  # kernels that are the input itself and its repeated integrals
_DECAYS = (0.3, 0.7)  # per step, of the kernels for modules that settle within a window
_KEPT = 0.05  # the weight of the windows before, beside the last: a Jacobian drifts
_RIDGE = 1e-4  # relative: a kernel that the secants show less clearly than this is left out


class KernelModel:
    """An estimate `M ≈ (I − J_F)⁻¹ − I`, so that `F(x) + M (F(x) − x)` is a Newton step.

    Over a short window, each block of `J_F` is close to a convolution with a smooth, causal kernel.
    That leaves a few coefficients for each pair of ports, which one or two secants determine.
    """

    def __init__(self, positions: Int[np.ndarray, "ports points"]) -> None:
        """`positions` says where each sample of each port lies in a flat iterate."""
        self._positions, self._kernels = positions, _kernels(positions.shape[1])
        features = len(positions) * len(self._kernels)
        self._gram, self._moments = np.zeros((features,) * 2), np.zeros((features, len(positions)))
        self._scale, self._inverse = np.ones(len(positions)), np.eye(positions.size)

    def correction(self, defect: np.ndarray) -> np.ndarray:
        scaled = (defect[self._positions] / self._scale[:, None]).ravel()
        step, found = self._inverse @ scaled - scaled, np.zeros_like(defect)
        found[self._positions] = step.reshape(self._positions.shape) * self._scale[:, None]
        return found

    def learn(
        self, values: np.ndarray, defects: np.ndarray, scale: np.ndarray, noise: float
    ) -> None:
        """Fit one window's `F(x)` and `F(x) − x`, a column for each iterate.

        Secants as short as `noise`, relative to `scale`, count for little.
        """
        (ports, points), count = self._positions.shape, len(self._kernels)
        before, self._scale = self._scale, scale[self._positions[:, 0]]
        changes = (
            np.diff([values - defects, values])[:, self._positions] / self._scale[:, None, None]
        )
        lengths = np.sqrt((changes[0] ** 2).sum((0, 1)))
        causes, effects = changes / (lengths + noise)
        features = (self._kernels @ causes[:, None]).reshape(ports * count, -1)
        rescale = (before / self._scale).clip(max=1)
        kept = _KEPT * rescale.repeat(count)[:, None]
        self._gram = kept * self._gram * rescale.repeat(count) + features @ features.T
        self._moments = kept * self._moments * rescale + features @ effects.reshape(ports, -1).T

        ridge = _RIDGE * self._gram.trace() / ports * np.eye(ports * count)
        try:
            weights = np.linalg.solve(self._gram + ridge, self._moments).T.reshape(ports**2, count)
            blocks = (weights @ self._kernels.reshape(count, -1)).reshape(ports, ports, points, -1)
            jacobian = blocks.transpose(0, 2, 1, 3).reshape(ports * points, -1)
            self._inverse = np.linalg.inv(np.eye(ports * points) - jacobian)
        except np.linalg.LinAlgError:  # as for a loop whose gain is exactly 1
            self._inverse = np.eye(ports * points)


@functools.lru_cache(maxsize=16)
def _kernels(points: int) -> Float[np.ndarray, "kernels points points"]:
    lags = np.subtract.outer(np.arange(points), np.arange(points))
    integral = (lags >= 0) - 0.5 * (lags == 0) - 0.5 * (np.arange(points) == 0)  # by trapezia
    powers = [np.linalg.matrix_power(integral / (points - 1), n) for n in range(_INTEGRALS)]
    filters = [(lags > 0) * (1 - decay) * decay ** abs(lags) for decay in _DECAYS]
    return np.array(powers + filters)
