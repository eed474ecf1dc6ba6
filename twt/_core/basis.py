"""What a waveform is expressed in. A basis is a linear map along the first axis, which is time."""

import abc
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from .._base.arguments import check_count

_MAX_CONDITION = 100  # costs float32 two of its seven digits
_SPLINE_DEGREE = 5  # its error, of order 6, stays below that of RK4


class AbstractBasis(eqx.Module):
    @abc.abstractmethod
    def size(self, points: int) -> int:
        """How many coefficients stand for `points` samples."""

    @abc.abstractmethod
    def encode(self, samples: Float[Array, "points ..."]) -> Float[Array, "size ..."]:
        """The coefficients of evenly spaced samples."""

    @abc.abstractmethod
    def decode(self, coefficients: Float[Array, "size ..."], points: int) -> Array:
        """The waveform at `points` evenly spaced times."""


class Samples(AbstractBasis):
    """Represents a waveform by its values on the grid. This is the default basis."""

    def size(self, points: int) -> int:
        return points

    def encode(self, samples: Float[Array, "points ..."]) -> Float[Array, "points ..."]:
        return samples

    def decode(self, coefficients: Float[Array, "points ..."], points: int) -> Array:
        return coefficients


class Chebyshev(AbstractBasis):
    """Represents a waveform by its first Chebyshev coefficients over a window.

    Attributes:
        n: The number of coefficients.
    """

    n: int = eqx.field(static=True)

    def __init__(self, n: int) -> None:
        self.n = check_count(n, "n")

    def size(self, points: int) -> int:
        return self.n

    def encode(self, samples: Float[Array, "points ..."]) -> Float[Array, "n ..."]:
        return _apply(_analysis(self.n, len(samples)), samples)

    def decode(self, coefficients: Float[Array, "n ..."], points: int) -> Array:
        return _apply(_synthesis(self.n, points), coefficients)


def _apply(matrix: np.ndarray, values: Array) -> Array:
    dtype = jnp.result_type(values, float)
    # A GPU would otherwise round float32 products to ten bits.
    return jnp.tensordot(jnp.asarray(matrix, dtype), values, 1, precision="highest")


def _synthesis(n: int, points: int) -> np.ndarray:
    return chebyshev.chebvander(np.linspace(-1, 1, points), n - 1)


@functools.lru_cache(maxsize=16)
def _analysis(n: int, points: int) -> np.ndarray:
    """Least squares on the samples where that is well conditioned, else on a spline of them."""
    degrees = min(n, points)
    synthesis = _synthesis(degrees, points)
    if np.linalg.cond(synthesis) > _MAX_CONDITION:
        return _spline_analysis(n, points)
    return np.pad(np.linalg.pinv(synthesis), ((0, n - degrees), (0, 0)))


def _spline_analysis(n: int, points: int) -> np.ndarray:
    """Fit at Chebyshev nodes, which pin a polynomial down between the outermost samples."""
    from scipy.interpolate import BSpline, make_interp_spline  # slow to import, seldom needed
    from scipy.sparse.linalg import splu

    nodes = chebyshev.chebpts1(2 * max(n, points))
    weights = (1 - nodes**2) ** 0.25  # every instant counts alike, however the nodes crowd
    fit = np.linalg.pinv(weights[:, None] * chebyshev.chebvander(nodes, n - 1)) * weights
    samples = np.linspace(-1, 1, points)
    knots = make_interp_spline(samples, samples, _SPLINE_DEGREE).t
    at_samples, at_nodes = (
        BSpline.design_matrix(ts, knots, _SPLINE_DEGREE) for ts in (samples, nodes)
    )
    return splu(at_samples.T.tocsc()).solve(at_nodes.T @ fit.T).T
