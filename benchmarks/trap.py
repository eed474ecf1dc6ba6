"""An operator on which Newton's method cycles, so that a solve needs continuation."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import twt


class Trap(twt.AbstractOperator):
    """A false minimum at 1 holds Newton's method, and a ridge hides the fixed point at −5.

    Where a network makes Newton cycle, the count depends on round-off, which the gate cannot judge.
    """

    convention = "linear"

    def __call__(self, dynamics: Any, ts: Array, x0: Array, us: Array, params: Any) -> Any:
        return us - 0.02 * jnp.minimum(1 + abs(us - 1), us + 5), None
