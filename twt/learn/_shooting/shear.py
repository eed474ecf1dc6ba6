"""Coordinates in which a segment's map is nearer to linear, so that Newton's steps reach further.

The second half of the state is shifted by a polynomial of the first. For a relaxation oscillator
the fit finds Liénard's slow variable, which a jump leaves alone.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._base.arrays import nonzero
from .._windowed.data.examples import Examples

_DEGREE = 5
_NEGLIGIBLE = 1e-6  # a singular value of the fit that is round-off of float32 data


class Shear(eqx.Module):
    """An invertible map from states to coordinates of unit spread."""

    bounds: Float[Array, "2 states"]  # of the training data
    weights: Float[Array, "shifted features"]
    scale: Float[Array, " states"]

    @staticmethod
    def shaped(states: int, params: int) -> "Shear":
        features = states // 2 * _DEGREE * (1 + params)
        shapes = (2, states), (states - states // 2, features), (states,)
        return Shear(*(jnp.zeros(shape, jnp.float32) for shape in shapes))

    def apply(self, x: Float[Array, " states"], params: PyTree) -> Float[Array, " states"]:
        return self.scale * (x + self._shift(x, params))

    def invert(self, z: Float[Array, " states"], params: PyTree) -> Float[Array, " states"]:
        return z / self.scale - self._shift(z / self.scale, params)

    def _shift(self, x: Array, params: PyTree) -> Array:
        return jnp.pad(self.weights @ _features(self.bounds, x, params), (len(x) // 2, 0))


def _features(bounds: Array, x: Array, params: PyTree) -> Array:
    """Powers of the first half of the state, alone and times each parameter."""
    (low, high), x = bounds[:, : len(x) // 2], x[: len(x) // 2]
    unit = jnp.clip((2 * x - low - high) / nonzero(high - low), -1, 1)
    numbers = jax.tree.leaves(eqx.filter(params, eqx.is_array_like))
    factors = jnp.concatenate([jnp.ones(1), *map(jnp.ravel, numbers)], dtype=x.dtype)
    return jnp.outer(jnp.stack([unit**n for n in range(1, _DEGREE + 1)]), factors).ravel()


def fit_shear(examples: Examples) -> Shear:
    """By least squares, so that the shifted states change as a linear system's would."""
    x0, x1, half = np.asarray(examples.x0), np.asarray(examples.x1), examples.x0.shape[1] // 2
    bounds = jnp.stack([x0.min(axis=0), x0.max(axis=0)])
    before, after = (
        np.asarray(jax.vmap(_features, (None, 0, 0))(bounds, x, examples.params), float)
        for x in (examples.x0, examples.x1)
    )
    drives = np.reshape(examples.us, (len(x0), -1))
    columns = np.hstack([before - after, (x0 + x1)[:, :half], drives, np.ones((len(x0), 1))])
    sizes = nonzero(np.linalg.norm(columns, axis=0))
    fitted = np.linalg.lstsq(columns / sizes, (x1 - x0)[:, half:], _NEGLIGIBLE)[0].T / sizes
    weights = fitted[:, : before.shape[1]]
    spread = np.hstack([x0[:, :half], x0[:, half:] + before @ weights.T]).std(axis=0)
    scale = 1 / nonzero(spread)
    return Shear(bounds, jnp.asarray(weights, jnp.float32), jnp.asarray(scale, jnp.float32))
