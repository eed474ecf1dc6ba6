from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arguments import check_count, check_tolerance
from .._dynamics import Dynamics
from .base import AbstractOperator
from .conventions import check_convention, input_at, step_polynomials


class Diffrax(AbstractOperator):
    """Any adaptive diffrax solver, for modules that are stiff or need steps of their own.

    Args:
        solver: Such as `diffrax.Tsit5()`, the default, or `diffrax.Kvaerno5()` for a stiff module.
        rtol: The relative tolerance of its step size control.
        atol: The absolute tolerance, in the units of the state.
        convention: How the input is interpolated between samples.
        max_steps: The most steps between two samples. A module that needs more yields NaN.
    """

    solver: Any
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    convention: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        solver: Any = None,
        *,
        rtol: float = 1e-8,
        atol: float = 1e-10,
        convention: str = "cubic",
        max_steps: int = 4096,
    ) -> None:
        import diffrax  # here, since it adds a third to the time that `import twt` takes

        self.solver = diffrax.Tsit5() if solver is None else solver
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise TypeError(
                "`solver` must be an adaptive diffrax solver, such as diffrax.Tsit5(), got "
                f"{solver!r:.80}. Wrap a fixed-step one in diffrax.HalfSolver."
            )
        self.rtol, self.atol = check_tolerance(rtol, "rtol"), check_tolerance(atol, "atol")
        self.convention = check_convention(convention)
        self.max_steps = check_count(max_steps, "max_steps")

    def __call__(
        self,
        dynamics: Dynamics,
        ts: Float[Array, " points"],
        x0: Float[Array, " states"],
        us: Float[Array, "points inputs"],
        params: PyTree,
    ) -> tuple[Float[Array, "points outputs"], Float[Array, " states"]]:
        import diffrax

        # One solve for each step, since the input has a kink or a jump at every sample. Its clock
        # runs from 0 to 1, which makes the step size control free of the unit of time.
        def step(x: Array, interval: Any) -> tuple[Array, Array]:
            start, end, terms = interval

            def rate(theta: Any, x: Array, args: None) -> Array:
                t = (1 - theta) * start + theta * end
                t = jnp.minimum(t, jnp.nextafter(*jax.lax.stop_gradient((end, start))))
                field = dynamics.field(t, x, input_at(terms, theta), params)
                return (end - start) * jnp.asarray(field, x0.dtype)

            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(rate),
                self.solver,
                t0=jnp.zeros_like(start),
                t1=jnp.ones_like(start),
                dt0=jnp.ones_like(start),
                y0=x,
                stepsize_controller=diffrax.PIDController(self.rtol, self.atol),
                adjoint=diffrax.DirectAdjoint(),  # the only one with both modes
                max_steps=self.max_steps,
                throw=False,
            )
            (x,) = solution.ys  # pyright: ignore[reportGeneralTypeIssues, reportOptionalIterable]
            x = jnp.where(solution.result == diffrax.RESULTS.successful, x, jnp.nan)
            return x, x

        x1, xs = jax.lax.scan(step, x0, (ts[:-1], ts[1:], step_polynomials(us, self.convention)))
        output = jax.vmap(lambda t, x: jnp.asarray(dynamics.output(t, x, params)))
        return output(ts, jnp.concatenate([x0[None], xs])), x1
