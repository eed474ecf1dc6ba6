import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._base.arguments import check_count, check_tolerance
from ..._base.closures import convert_closure
from ..._base.trees import replaced, select, without_derivatives
from ..._model.conventions import check_convention
from ..._model.dynamics import Dynamics, output_of
from .base import AbstractOperator
from .conventions import in_half_steps, input_at, step_polynomials

_ROUND_OFF = 30  # the factor by which a tolerance stays above the measured round-off of a rate
_NOISE_SAMPLES = 8  # of a rate; a few in a row can be free of round-off by chance
_FINEST_RTOL = 4  # in units of eps: below it the error estimate is round-off
_SHORTEST = 8  # in eps of the time between samples: a step that is taken whatever its error


class _Relative(float):
    """An `atol` in units of each state's size."""


class Diffrax(AbstractOperator):
    """Any adaptive diffrax solver, for modules that are stiff or need steps of their own.

    Args:
        solver: Such as `diffrax.Tsit5()`, the default, or `diffrax.Kvaerno5()` for a stiff module.
        rtol: The relative tolerance of its step size control, down to what the dtype resolves.
        atol: The absolute tolerance, in the units of the state. If it is not given, it is 1e-10
            of each state's size at the last sample, which suits any units.
        convention: How the input is interpolated between samples.
        max_steps: The most steps between two samples. If a module needs more, the solve ends
            with `RESULTS.integrator_failed`.

    Examples:
        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> solution = twt.solve(system, twt.Grid(1.0, 20), twt.Diffrax())
        >>> print(f"{solution.ys[0, -1, 0]:.4f}")  # exp(−1)
        0.3679
    """

    solver: Any
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    convention: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    _relative: bool = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        solver: Any = None,
        *,
        rtol: float = 1e-8,
        atol: float = _Relative(1e-10),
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
        self._relative = isinstance(atol, _Relative)
        if self._relative:
            self.atol = atol  # which stays relative in `dataclasses.replace`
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

        if self.convention == "nearest":
            halves, held = in_half_steps(ts, us)
            ys, x1 = replaced(self, convention="start")(dynamics, halves, x0, held, params)
            return ys[::2], x1

        eps = float(jnp.finfo(x0.dtype).eps)
        rtol = max(self.rtol, _FINEST_RTOL * eps)
        # A state at zero has no tolerance, so a jump in its rate must be crossed by force.
        dtmin = _SHORTEST * eps if self._relative else None

        # One solve for each step, since the input has a kink or a jump at every sample. Its clock
        # runs from 0 to 1, which makes the step size control free of the unit of time.
        def step(carry: tuple[Array, Array], interval: Any) -> tuple[tuple[Array, Array], Array]:
            (x, stopped), (start, end, terms) = carry, interval
            zero, one = jnp.zeros_like(start), jnp.ones_like(start)

            def change(arguments: tuple[Array, Array, PyTree]) -> Array:
                theta, x, terms = arguments
                t = (1 - theta) * start + theta * end
                t = jnp.minimum(t, jnp.nextafter(*jax.lax.stop_gradient((end, start))))
                field = dynamics.field(t, x, input_at(terms, theta), params)
                return (end - start) * jnp.asarray(field, x0.dtype)

            at_start = zero, x, terms
            converted = convert_closure(change, at_start)
            size, noise = _size_and_noise(*without_derivatives((converted, at_start)))
            defined = jnp.isfinite(size + noise).all()

            def rate(theta: Any, x: Array, args: None) -> Array:
                theta = jnp.asarray(theta, start.dtype)
                return _finite_derivative(converted, (theta, x, terms), at_start)

            def attempt(last: tuple[Array, Array], atol: Array) -> tuple[tuple[Array, Array], None]:
                solution: Any = diffrax.diffeqsolve(
                    diffrax.ODETerm(rate),
                    self.solver,
                    t0=zero,
                    t1=jnp.where(defined & ~last[1], one, zero),
                    dt0=None,
                    y0=x,
                    stepsize_controller=_whole_step_first()(rtol, atol, dtmin=dtmin),
                    adjoint=diffrax.DirectAdjoint(),  # the only one with both modes
                    max_steps=self.max_steps,
                    throw=False,
                )
                found = solution.ys[0], solution.result == diffrax.RESULTS.successful
                return select(last[1], last, found), None

            atols = self._tolerances(size, jnp.minimum(noise, rtol * size.max()))
            (x, finished), _ = jax.lax.scan(attempt, (x, jnp.array(False)), atols)
            x = jnp.where(finished & defined, x, jnp.nan)
            return (x, stopped | (defined & ~finished)), x

        intervals = ts[:-1], ts[1:], step_polynomials(us, self.convention)
        (x1, stopped), xs = jax.lax.scan(step, (x0, jnp.array(False)), intervals)
        output = jax.vmap(lambda t, x, u: jnp.asarray(output_of(dynamics, t, x, u, params)))
        return output(ts, jnp.concatenate([x0[None], xs]), us), jnp.where(stopped, jnp.inf, x1)

    def _tolerances(self, size: Array, noise: Array) -> Array:
        """The absolute tolerances to try in turn."""
        if not self._relative:
            return jnp.full(1, self.atol, size.dtype)
        own = float(self.atol) * size + noise + jnp.finfo(size.dtype).tiny ** 0.5
        # For a state that is nothing but round-off, where the samples of its rate showed none.
        return jnp.stack([own, own + jnp.finfo(size.dtype).eps * size.max()])


@functools.cache
def _whole_step_first() -> Any:
    """`PIDController` with `dt0=1`. diffrax checks a given `dt0` by a callback, which would keep
    the solve out of JAX's persistent cache.
    """
    import diffrax

    controller: Any = diffrax.PIDController

    class WholeStepFirst(controller):
        def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *others: Any) -> Any:
            return super().init(terms, t0, t1, y0, jnp.ones_like(t0), *others)

    return WholeStepFirst


def gave_up(x1: Any) -> Bool[Array, ""]:
    """Whether diffrax ran out of steps, which `Diffrax` marks with infinity in place of NaN."""
    return jnp.isposinf(x1).any()


def _size_and_noise(change: Callable[..., Array], arguments: Any) -> tuple[Array, Array]:
    """Each state's size, and the round-off in its change over a step.

    Where the terms of a rate cancel, as forces in balance do, that round-off is all there is. It
    is NaN where the field is not finite.
    """
    theta, x, terms = arguments
    root_eps = math.sqrt(jnp.finfo(x.dtype).eps)
    # Each state is perturbed by another share, so that a difference of two does not stay zero.
    direction = -x * jnp.linspace(1, 2, len(x), dtype=x.dtype)
    amounts = jnp.asarray(root_eps * math.pi * np.arange(_NOISE_SAMPLES), x.dtype)
    changes = jax.vmap(lambda s: change((theta + s, x + s * direction, terms)))(amounts)
    inherited = root_eps * jnp.abs(changes[1] - changes[0])  # from the round-off of the states
    noise = _ROUND_OFF * (inherited + jnp.abs(jnp.diff(changes, 2, axis=0)).max(0))
    return jnp.abs(x), jnp.where(jnp.isfinite(noise), noise, 0 * changes[0])


@eqx.filter_custom_jvp
def _finite_derivative(fn: Callable[..., Array], arguments: PyTree, fallback: PyTree) -> Array:
    """`fn(arguments)`, whose derivative is taken at `fallback` where its value is not finite.

    Such a value is in a step that gets rejected. Reverse mode would multiply it by 0, and get NaN.
    """
    return fn(arguments)


@_finite_derivative.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    fn, arguments, fallback = primals
    value = fn(arguments)
    finite = jnp.isfinite(value).all()
    point = fn, select(finite, arguments, fallback)
    tangent = eqx.filter_jvp(lambda fn, arguments: fn(arguments), point, tangents[:2])[1]
    return value, jnp.zeros_like(value) if tangent is None else jnp.where(finite, tangent, 0)
