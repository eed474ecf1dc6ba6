from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import count
from .._system import Dynamics
from .base import AbstractOperator
from .conventions import check_convention, input_at, step_polynomials


class RK4(AbstractOperator):
    """The classical Runge–Kutta method, with `substeps` steps between two samples."""

    convention: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def __init__(self, convention: str = "cubic", substeps: int = 1) -> None:
        self.convention = check_convention(convention)
        self.substeps = count(substeps, "substeps")

    def __call__(
        self,
        dynamics: Dynamics,
        ts: Float[Array, " points"],
        x0: Float[Array, " states"],
        us: Float[Array, "points inputs"],
        params: PyTree,
    ) -> tuple[Float[Array, "points outputs"], Float[Array, " states"]]:
        def output(t: Array, x: Array) -> Array:
            return jnp.asarray(dynamics.output(t, x, params), x0.dtype)

        def step(x: Array, interval: Any) -> tuple[Array, Array]:
            start, end, terms = interval
            h = (end - start) / self.substeps

            def rate(position: Any, x: Array) -> Array:
                theta = position / self.substeps
                t = (1 - theta) * start + theta * end
                return jnp.asarray(dynamics.field(t, x, input_at(terms, theta), params), x0.dtype)

            def substep(x: Array, j: Any) -> tuple[Array, None]:
                k1 = rate(j, x)
                k2 = rate(j + 0.5, x + h / 2 * k1)
                k3 = rate(j + 0.5, x + h / 2 * k2)
                k4 = rate(j + 1, x + h * k3)
                return x + h / 6 * (k1 + 2 * (k2 + k3) + k4), None

            if self.substeps == 1:
                x, _ = substep(x, 0.0)
            else:
                x, _ = jax.lax.scan(substep, x, jnp.arange(self.substeps, dtype=x0.dtype))
            return x, output(end, x)

        x1, ys = jax.lax.scan(step, x0, (ts[:-1], ts[1:], step_polynomials(us, self.convention)))
        return jnp.concatenate([output(ts[0], x0)[None], ys]), x1
