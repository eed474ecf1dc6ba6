"""Honest operators on a grid that is too coarse for the forcing."""

import dataclasses

import jax
import jax.numpy as jnp

from .operators import CUBIC, START
from .registry import fault


def driven_by(forcing):
    """Add `forcing(steps)`, a function of the time in steps, to every input."""

    def vary(specimen):
        system, grid = specimen.build(), specimen.grid

        def coupling(t, ys):
            extra = forcing((t - grid.t0) / grid.dt)
            return jax.tree.map(lambda u: u + extra, system.coupling(t, ys))

        return {"system": dataclasses.replace(system, coupling=coupling)}

    return vary


@fault("resolution", without="spiking", vary=driven_by(lambda n: 100.0 * (abs(n - 20.3) < 0.1)))
def pulse_between_two_samples(*args):
    return CUBIC(*args)


@fault("resolution", "start", without="spiking", vary=driven_by(lambda n: jnp.cos(2 * jnp.pi * n)))
def one_period_in_each_step(*args):
    return START(*args)
