"""Penalties on `J`, the derivative of a module's outputs by its inputs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

_SETTLING = 12  # power iterations that only find the leading direction
_MEASURED = 4  # those over which growth is averaged, since a complex pair makes one step swing
_TINY = 1e-12

Response = Callable[[Array], Array]


def _length(v: Array) -> Array:
    return jnp.sqrt(jnp.sum(v**2) + _TINY)


def mean_square_gain(respond: Response, us: Array, key: PRNGKeyArray) -> Float[Array, ""]:
    """`‖J v‖² / ‖v‖²` for one random `v`. Its mean is `‖J‖²_F / n`, in which ρ barely shows."""
    probe = jax.random.normal(key, us.shape, us.dtype)
    return jnp.sum(jax.jvp(respond, (us,), (probe,))[1] ** 2) / jnp.sum(probe**2)


def spectral_radius(respond: Response, us: Array, key: PRNGKeyArray) -> Float[Array, ""]:
    """The growth per step of `v ← J v`, once `v` has settled in the leading direction."""
    _, product = jax.linearize(respond, us)

    def step(v: Array, _: None) -> tuple[Array, Array]:
        image = product(v)
        return image / _length(image), jnp.log(_length(image))

    v, _ = jax.lax.scan(step, jax.random.normal(key, us.shape, us.dtype), length=_SETTLING)
    _, growth = jax.lax.scan(step, jax.lax.stop_gradient(v), length=_MEASURED)
    return jnp.exp(growth.mean())
