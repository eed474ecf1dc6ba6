from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.precision import full_precision
from .network import AbstractNetwork

_NEWTON_STEPS = 4
_DAMPING = 0.02  # against a slope of about 1: it keeps the step short where an output saturates


class FirstState(eqx.Module):
    """Starts a fitted model from given outputs, by moving its filters' state along `gain`.

    `usual` holds the state to move from, affine in the components, and the first outputs for a
    solve that gives none, affine in the inputs too. It is `None` if all recordings began alike.
    """

    gain: Float[Any, "states outputs"]
    usual: tuple[Float[Any, "states _"], Float[Any, "outputs _"]] | None

    @full_precision
    def __call__(
        self, network: AbstractNetwork, z: Array, u: Array, wanted: Array, is_given: Array
    ) -> Float[Array, " states"]:
        one, counts = jnp.ones(1, z.dtype), self.gain.any(0)
        if self.usual is None:
            state = network(z, jnp.zeros(network.states, z.dtype), u[None])[1][:-1]
            counts &= is_given
        else:
            state = self.usual[0] @ jnp.concatenate([one, z])
            wanted = jnp.where(is_given, wanted, self.usual[1] @ jnp.concatenate([one, u, z]))

        def moved(shift: Array) -> Array:
            return jnp.concatenate([state + self.gain @ shift, one])

        def gap(shift: Array) -> tuple[Array, Array]:
            found = jnp.where(counts, network(z, moved(shift), u[None])[0][0] - wanted, 0)
            return found, found

        def newton(shift: Array, _: None) -> tuple[Array, None]:
            slope, left = jax.jacfwd(gap, has_aux=True)(shift)
            normal = slope.T @ slope + _DAMPING * jnp.eye(len(shift), dtype=shift.dtype)
            return shift - jnp.linalg.solve(normal, slope.T @ left), None

        return moved(jax.lax.scan(newton, jnp.zeros_like(wanted), length=_NEWTON_STEPS)[0])
