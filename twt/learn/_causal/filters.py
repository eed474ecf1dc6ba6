"""A bank of first-order filters with complex poles: relaxing and oscillating modes."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.arrays import namespace

POLE_COLUMNS = 2  # the logarithms of the rate and of the factor on the frequency


def monomials(z: Any, degree: int) -> Any:
    """All products of up to `degree` entries along the last axis, the lowest degrees first."""
    xp = namespace(z)
    padded = xp.concatenate([xp.ones((*z.shape[:-1], 1), z.dtype), z], -1)
    factors = list(itertools.combinations_with_replacement(range(padded.shape[-1]), degree))
    return padded[..., xp.asarray(factors)].prod(-1)


class FilterBank(eqx.Module):
    """`h[n + 1] = a h[n] + b · (v[n] + v[n + 1]) / 2` from `h[0] = c · v[0]`, for each mode.

    The pole is `a = exp(−rate + i frequency)`, so no weights make a filter unstable. The last
    channel of `v` is 1. Each coefficient is a polynomial in the module's parameters and initial
    state. The columns hold the pole, and then the real and imaginary parts of `b` and of `c`.
    """

    coefficients: Float[Any, "modes columns terms"]
    frequencies: Float[Any, " modes"]  # radians for each step; 0 after the first `pairs`
    pairs: int = eqx.field(static=True)

    @staticmethod
    def columns(channels: int) -> int:
        return POLE_COLUMNS + 4 * channels

    @property
    def states(self) -> int:
        return len(self.frequencies) + self.pairs

    def __call__(
        self,
        terms: Float[Array, " terms"],
        v: Float[Array, "samples channels"],
        h0: Float[Array, " states"],
        started: Any,
        feedback: Callable[[Array, Array], Array] | None = None,
    ) -> Float[Array, "samples states"]:
        """All real parts, and then the pairs' imaginary parts. `h0` is 0 until `started` is 1.

        `feedback` maps the state and a step's mean `v` to a further change of the state.
        """
        table, pairs, modes = self.coefficients @ terms, self.pairs, len(self.frequencies)
        decay, angle = jnp.exp(-jnp.exp(table[:, 0])), self.frequencies * jnp.exp(table[:, 1])
        b_real, b_imag, c_real, c_imag = jnp.split(table[:, POLE_COLUMNS:], 4, axis=1)
        cos, sin = decay * jnp.cos(angle), (decay * jnp.sin(angle))[:pairs]
        own = jnp.concatenate([cos, cos[:pairs]])
        b, c = jnp.vstack([b_real, b_imag[:pairs]]), jnp.vstack([c_real, c_imag[:pairs]])

        def step(h: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            drive = given[0] + feedback(h, given[1]) if feedback else given[0]
            turned = -sin * h[modes:], jnp.zeros(modes - pairs, h.dtype), sin * h[:pairs]
            return own * h + (jnp.concatenate(turned) if pairs else 0) + drive, h

        start, means = h0 + (1 - started) * (c @ v[0]), (v[:-1] + v[1:]) / 2
        # On a CPU a loop is faster than an associative scan, which does twice the work.
        last, earlier = jax.lax.scan(step, start, (means @ b.T, means))
        return jnp.vstack([earlier, last])
