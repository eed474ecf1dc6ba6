"""Operators that solve another equation, or at a lower order."""

import jax
import jax.numpy as jnp

from .operators import CUBIC, LINEAR, START, stepping
from .registry import fault


@fault("dynamics", without="oscillating")
def input_sign(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, -us, params)


@fault("dynamics", "start", without="two_types")
def input_gain_off_by_a_thousandth(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, 1.001 * us, params)


@fault("dynamics", without="forced")
def clipped_input(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, jnp.clip(us, -0.3, 0.3), params)


@fault("dynamics", "linear", without="spiking")
def parameters_in_other_units(dynamics, ts, x0, us, params):
    return LINEAR(dynamics, ts, x0, us, jax.tree.map(lambda p: 1.02 * p, params))


@fault("dynamics", without="oscillating")
def output_gain(*args):
    ys, x1 = CUBIC(*args)
    return 1.001 * ys, x1


@fault("order", "linear", without="two_types")
def euler_on_the_mean_input(*args):
    return stepping(lambda f, x, h: x + h * f(0.5, x), *args)


@fault("order", "linear", without="forced")
def heun_with_a_short_predictor(*args):
    return stepping(lambda f, x, h: x + h / 2 * (f(0, x) + f(1, x + h / 2 * f(0, x))), *args)


@fault("order", "start", vary=lambda specimen: {"tolerance": 1e-4}, without="spiking")
def grid_too_coarse(*args):
    return START(*args)
