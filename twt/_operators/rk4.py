from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arguments import check_count
from .._dynamics import Dynamics, output_of
from .._trees import add, replaced
from .base import AbstractOperator
from .conventions import check_convention, differences, in_half_steps, input_at, stencils

# Carried as scalars, so few states vectorise over the modules. With five, the many small kernels
# double the time of a small system.
_FEW_STATES = 3


class RK4(AbstractOperator):
    """The classical Runge–Kutta method, with `substeps` steps between two samples."""

    convention: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def __init__(self, convention: str = "cubic", substeps: int = 1) -> None:
        self.convention = check_convention(convention)
        self.substeps = check_count(substeps, "substeps")

    def __call__(
        self,
        dynamics: Dynamics,
        ts: Float[Array, " points"],
        x0: Float[Array, " states"],
        us: Float[Array, "points inputs"],
        params: PyTree,
    ) -> tuple[Float[Array, "points outputs"], Float[Array, " states"]]:
        if self.convention == "nearest":
            halves, held = in_half_steps(ts, us)
            ys, x1 = replaced(self, convention="start")(dynamics, halves, x0, held, params)
            return ys[::2], x1

        def split(x: Array) -> PyTree:
            return jnp.unstack(x) if len(x0) <= _FEW_STATES else x

        def join(x: PyTree) -> Array:
            return jnp.stack(x) if len(x0) <= _FEW_STATES else x

        @jax.jit  # traced and differentiated once, and not at each stage
        def field(t: Array, x: PyTree, u: Array) -> PyTree:
            return split(jnp.asarray(dynamics.field(t, join(x), u, params), x0.dtype))

        def step(x: PyTree, interval: Any) -> tuple[PyTree, Array]:
            start, end, stencil, u = interval
            h, terms = (end - start).astype(x0.dtype) / self.substeps, differences(stencil)

            def rate(position: Any, x: PyTree) -> PyTree:
                theta = position / self.substeps
                return field((1 - theta) * start + theta * end, x, input_at(terms, theta))

            def substep(x: PyTree, j: Any) -> tuple[PyTree, None]:
                k1 = rate(j, x)
                k2 = rate(j + 0.5, add(x, h / 2, k1))
                k3 = rate(j + 0.5, add(x, h / 2, k2))
                k4 = rate(j + 1, add(x, h, k3))
                slope = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
                return add(x, h / 6, slope), None

            if self.substeps == 1:
                x, _ = substep(x, 0.0)
            else:
                x, _ = jax.lax.scan(substep, x, jnp.arange(self.substeps, dtype=x0.dtype))
            return x, jnp.asarray(output_of(dynamics, end, join(x), u, params), x0.dtype)

        # A step of no length yields the first sample, at less cost than prepending it to the rest.
        starts = jnp.concatenate([ts[:1], ts[:-1]])
        intervals = starts, ts, stencils(us, self.convention), us if dynamics.feedthrough else None
        x1, ys = jax.lax.scan(step, split(x0), intervals)
        return ys, join(x1)
