"""Integration by diffrax, accurate enough to serve as the reference."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from twt.internal import cast

from .._compiling import jit_unoptimised

# (args, step, fraction of that step, states) -> the states' change per step
Rate = Callable[[PyTree, Array, Array, PyTree], PyTree]

_TIME_AXIS = 1  # of a waveform, after the modules
REFERENCE_ACCURACY = 1e-10  # what the tolerances below deliver over a window
_EXPLICIT, _IMPLICIT = (diffrax.Dopri8(), 1e-12), (diffrax.Kvaerno5(), 1e-10)
_ATTEMPTS_PER_STEP, _SPARE_ATTEMPTS = 12, 2000  # more means stiffness; the spare ones cross jumps
_MOST_IMPLICIT_STATES = 400  # its Jacobian is dense


def integrate_reference(rate: Rate, args: PyTree, x0: PyTree, steps: int) -> PyTree:
    """States as `(modules, steps + 1, states)` in float64, and NaN from where it had to give up."""
    with jax.enable_x64(True):
        args, x0 = cast((args, x0), np.float64)
        attempts = [_integrate(rate, args, x0, steps, *_EXPLICIT)]
        states = sum(leaf.size for leaf in jax.tree.leaves(x0))
        if finite_samples(attempts[0]) <= steps and states <= _MOST_IMPLICIT_STATES:
            attempts.append(_integrate(rate, args, x0, steps, *_IMPLICIT))
    return max(attempts, key=finite_samples)


def finite_samples(waveforms: PyTree) -> int:
    """How many samples precede the first NaN or infinity."""
    finite = [np.isfinite(leaf).all(axis=(0, 2)) for leaf in jax.tree.leaves(waveforms)]
    return int(np.cumprod(np.all(finite, axis=0)).sum())


@jit_unoptimised
def _integrate(
    rate: Rate, args: PyTree, x0: PyTree, steps: int, solver: Any, tolerance: float
) -> PyTree:
    # Each step is solved alone, so that no jump on the grid is crossed, and in units of the states'
    # size so far, so that one tolerance suits every unit.
    def step(carry: Any, n: Array) -> Any:
        x, peaks, steps_left = carry
        ahead = jax.vmap(lambda theta: rate(args, n, theta, x))(jnp.array([0.0, 0.5, 1.0]))
        peaks = jax.tree.map(lambda p, x: jnp.fmax(p, jnp.abs(x).max(0)), peaks, x)
        sizes = jax.tree.map(lambda p, d: jnp.where(p > 0, p, jnp.abs(d).max((0, 1))), peaks, ahead)
        largest = jnp.max(jnp.concatenate(jax.tree.leaves(sizes)))
        sizes = jax.tree.map(lambda s: jnp.where(s > 0, s, 1e-6 * largest + 1e-100), sizes)

        def scaled(theta: Any, z: PyTree, _: None) -> PyTree:
            change = rate(
                args, n, jnp.clip(theta, 1e-13, 1 - 1e-13), jax.tree.map(jnp.multiply, z, sizes)
            )
            return jax.tree.map(jnp.divide, change, sizes)

        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(scaled),
            solver,
            t0=0.0,
            t1=jnp.where(steps_left > 0, 1.0, 0.0),
            dt0=1.0,
            y0=jax.tree.map(jnp.divide, x, sizes),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            adjoint=diffrax.ForwardMode(),  # the plainest loop
            max_steps=_SPARE_ATTEMPTS,
            throw=False,
        )
        sound = (solution.result == diffrax.RESULTS.successful) & (steps_left > 0)
        x = jax.tree.map(lambda z, s: jnp.where(sound, z[0] * s, jnp.nan), solution.ys, sizes)
        steps_left = jnp.where(sound, steps_left - solution.stats["num_steps"], 0)
        return (x, peaks, steps_left), x

    peaks = jax.tree.map(lambda x: jnp.zeros_like(x[0]), x0)
    steps_left = jnp.array(_SPARE_ATTEMPTS + _ATTEMPTS_PER_STEP * steps)
    _, later = jax.lax.scan(step, (x0, peaks, steps_left), jnp.arange(steps))
    time_major = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), x0, later)
    return jax.tree.map(lambda xs: jnp.moveaxis(xs, 0, _TIME_AXIS), time_major)
