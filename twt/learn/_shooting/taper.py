"""Fading out the last coefficients of a waveform, so that its errors stay local in time."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

from ..._core.basis import AbstractBasis, Chebyshev

_FADED = 0.2  # of the coefficients. More lowers ρ no further, and blurs sharp waveforms.


def taper(basis: AbstractBasis, ys: Float[Array, "size outputs"]) -> Float[Array, "size outputs"]:
    """`ys`, without the ringing of a series that is cut off.

    That ringing carries each small jump between segments to all earlier times. The operator is then
    no longer causal, and its spectral radius grows by more than a third.
    """
    if not isinstance(basis, Chebyshev):
        return ys
    return jnp.asarray(_fade(basis.n), ys.dtype) @ ys


@functools.lru_cache(maxsize=4)
def _fade(n: int) -> np.ndarray:
    # A least-squares fit cuts off the Legendre series, so that is the one to fade.
    nodes = chebyshev.chebpts1(n)
    to_legendre = np.linalg.solve(
        legendre.legvander(nodes, n - 1), chebyshev.chebvander(nodes, n - 1)
    )
    left = np.minimum((n - 0.5 - np.arange(n)) / (_FADED * n), 1)
    return np.linalg.solve(to_legendre, np.sin(np.pi / 2 * left)[:, None] ** 2 * to_legendre)
