"""What a waveform is expressed in. A basis is a linear map along the first axis, which is time."""

import abc
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ._arrays import count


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
    """The values on the grid themselves."""

    def size(self, points: int) -> int:
        return points

    def encode(self, samples: Float[Array, "points ..."]) -> Float[Array, "points ..."]:
        return samples

    def decode(self, coefficients: Float[Array, "points ..."], points: int) -> Array:
        return coefficients


class Chebyshev(AbstractBasis):
    """The first `n` Chebyshev coefficients over a window."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int) -> None:
        self.n = count(n, "n")

    def size(self, points: int) -> int:
        return self.n

    def encode(self, samples: Float[Array, "points ..."]) -> Float[Array, "n ..."]:
        return _apply(_analysis(self.n, len(samples)), samples)

    def decode(self, coefficients: Float[Array, "n ..."], points: int) -> Array:
        return _apply(_synthesis(self.n, points), coefficients)


def _apply(matrix: np.ndarray, values: Array) -> Array:
    return jnp.tensordot(jnp.asarray(matrix, jnp.result_type(values, float)), values, 1)


def _synthesis(n: int, points: int) -> np.ndarray:
    return chebyshev.chebvander(np.linspace(-1, 1, points), n - 1)


@functools.lru_cache(maxsize=16)
def _analysis(n: int, points: int) -> np.ndarray:
    degrees = min(n, points)
    return np.pad(np.linalg.pinv(_synthesis(degrees, points)), ((0, n - degrees), (0, 0)))
