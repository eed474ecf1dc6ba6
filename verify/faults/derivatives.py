"""Operators that have the right values and wrong derivatives."""

import jax

from .operators import CUBIC, START
from .registry import fault


def with_slope(slope, value):
    return slope * value + jax.lax.stop_gradient((1 - slope) * value)


@fault("derivative", without="two_types")
def parameters_stopped(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, us, jax.lax.stop_gradient(params))


@fault("derivative", "start", without="forced")
def input_slope_off_by_a_hundredth(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, with_slope(1.01, us), params)


@jax.custom_vjp
def halved_in_reverse(value):
    return value


halved_in_reverse.defvjp(lambda value: (value, None), lambda _, cotangent: (cotangent / 2,))


@fault("derivative", without="spiking")
def wrong_reverse_rule(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, halved_in_reverse(us), params)


@fault("derivative", without="oscillating")
def wrong_transpose(dynamics, ts, x0, us, params):
    same = jax.lax.custom_linear_solve(lambda v: v, us, lambda _, b: b, lambda _, b: b[::-1])
    return CUBIC(dynamics, ts, x0, same, params)
