"""The oscillators as one ODE in diffrax, set up as its documentation advises."""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import twt
from benchmarks.measures import Compiled, relative_error

# Positions and velocities as two arrays, or as the rows of one. Which is faster depends on size.
LAYOUTS = {"pair": tuple, "stacked": jnp.stack}

_TOLERANCES = np.logspace(-4, -12, 8 * 12 + 1)  # a fifth apart, which is 4% in Tsit5's steps


def tsit5(system: twt.System, ts: Array, layout: str, tolerance: Array) -> Array:
    """Positions at `ts`, as `(samples, modules)`: diffrax's own order, so it pays no transpose."""

    def field(t: Array, state: Any, system: twt.System) -> Any:
        (x, v), p = state, system.params
        drive = system.coupling.k * (x.mean() - x)
        return LAYOUTS[layout]([v, p["mu"] * (1 - x**2) * v - p["k"] * x + drive])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=ts[0],
        t1=ts[-1],
        dt0=None,
        y0=LAYOUTS[layout](list(system.x0.T)),
        args=system,
        saveat=diffrax.SaveAt(ts=ts, fn=lambda t, state, args: state[0]),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
    ).ys


def loosest(
    program: Compiled, args: tuple, reference: Array, error: float
) -> tuple[Compiled, float]:
    """`program` at the loosest tolerance, given after `args`, that errs by `error` at most."""
    for tolerance in _TOLERANCES:
        candidate = program.given(*args, np.asarray(tolerance))
        if (reached := relative_error(candidate(), reference)) <= error:
            return candidate, reached
    raise ValueError(f"No tolerance down to {_TOLERANCES[-1]} reaches an error of {error}.")
