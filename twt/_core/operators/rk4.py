import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._base.arguments import check_count
from ..._base.trees import add, replaced
from ..._model.conventions import check_convention
from ..._model.dynamics import Dynamics, output_of
from .base import AbstractOperator
from .conventions import cubic_midpoints, differences, in_half_steps, input_at, stencils
from .entries import bypassing_vectors

# Carried as scalars, so few states vectorise over the modules. With five, the many small kernels
# double the time of a small system.
_FEW_STATES = 3


class RK4(AbstractOperator):
    """The classical Runge–Kutta method, and the default operator of a `Dynamics`.

    Args:
        convention: How the input is interpolated between samples: `"start"`, `"end"`,
            `"nearest"`, `"linear"` or `"cubic"`. Only the last keeps the order of 4.
        substeps: Runge–Kutta steps between two samples.

    Examples:
        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> solution = twt.solve(system, twt.Grid(1.0, 20), twt.RK4("cubic", substeps=2))
        >>> print(f"{solution.ys[0, -1, 0]:.4f}")  # exp(−1)
        0.3679
    """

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

        @jax.jit  # traced and differentiated once, and not at each stage
        @bypassing_vectors
        def field(t: Array, x: PyTree, u: Array) -> PyTree:
            return _split(jnp.asarray(dynamics.field(t, _join(x), u, params), x0.dtype))

        @bypassing_vectors
        def output(t: Array, x: PyTree, u: Array | None) -> PyTree:
            return _split(jnp.asarray(output_of(dynamics, t, _join(x), u, params), x0.dtype))

        def step(x: PyTree, interval: Any) -> tuple[PyTree, Array]:
            start, end, drive, u = interval
            h = (end - start).astype(x0.dtype) / self.substeps

            def rate(position: Any, x: PyTree) -> PyTree:
                theta = position / self.substeps
                u = drive[theta] if self.substeps == 1 else input_at(differences(drive), theta)
                return field((1 - theta) * start + theta * end, x, u)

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
            return x, _join(output(end, x, u))

        starts, drive = _starts_and_drive(ts, us, self.convention, self.substeps)
        intervals = starts, ts, drive, us if dynamics.feedthrough else None
        x1, ys = jax.lax.scan(step, _split(x0), intervals)
        return ys, _join(x1)


@functools.partial(jax.jit, static_argnums=(2, 3))  # traced once, and one program when eager
def _starts_and_drive(ts: Array, us: Array, convention: str, substeps: int) -> tuple[Array, Any]:
    # A step of no length yields the first sample, at less cost than prepending it to the rest.
    starts, drive = jnp.concatenate([ts[:1], ts[:-1]]), stencils(us, convention)
    if substeps > 1:
        return starts, drive
    # Fewer arrays for the loop to read, and for its reverse to write.
    middle = cubic_midpoints(us) if convention == "cubic" else input_at(differences(drive), 0.5)
    return starts, {0.0: drive[:2][-1], 0.5: middle, 1.0: drive[0]}


def _split(vector: Array) -> PyTree:
    return jnp.unstack(vector) if 0 < len(vector) <= _FEW_STATES else vector


def _join(x: PyTree) -> Array:
    return jnp.stack(x) if isinstance(x, tuple | list) else x
