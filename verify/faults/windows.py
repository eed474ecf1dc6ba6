"""Operators that mishandle the times or the states of a window."""

import jax.numpy as jnp

import twt

from .operators import CUBIC, START
from .registry import fault


@fault("time", without="oscillating")
def fixed_step(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts[0] + 0.03 * jnp.arange(len(ts)), x0, us, params)


@fault("time", without="oscillating")
def clock_restarts(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts - ts[0], x0, us, params)


@fault("time", "start", without="oscillating")
def clock_stands_still(dynamics, ts, x0, us, params):
    frozen = twt.Dynamics(lambda t, x, u, p: dynamics.field(ts[0], x, u, p), dynamics.output)
    return START(frozen, ts, x0, us, params)


@fault("handover", without="two_types")
def end_state_a_step_stale(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, us, params)[0], CUBIC(dynamics, ts[:-1], x0, us[:-1], params)[1]


@fault("handover", "start", without="forced")
def end_state_is_the_start(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, us, params)[0], x0


@fault("handover", without="spiking")
def last_state_forgotten(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0.at[-1].set(0), us, params)
