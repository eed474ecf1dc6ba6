"""Operators that are noisy, rounded or not finite."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from .operators import CUBIC, START
from .registry import fault


@fault("precision", without="oscillating")
def float32_inside(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0.astype("float32"), us.astype("float32"), params)


@fault("precision", "start", without="two_types")
def input_rounded(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, us.round(5), params)


@fault("precision", without="forced")
def outputs_in_half_precision(*args):
    ys, x1 = CUBIC(*args)
    return ys.astype("float16"), x1


def on_host(fn, value):
    shape = jax.ShapeDtypeStruct(value.shape, value.dtype)
    return jax.pure_callback(lambda a: fn(np.asarray(a)), shape, value, vmap_method="expand_dims")


_noise, _calls = np.random.default_rng(0), itertools.count()


@fault("nondeterminism", without="spiking")
def noise_from_the_host(dynamics, ts, x0, us, params):
    return CUBIC(
        dynamics, ts, x0, on_host(lambda u: u + _noise.normal(0, 1e-6, u.shape), us), params
    )


@fault("nondeterminism", "start", without="oscillating")
def state_kept_between_calls(dynamics, ts, x0, us, params):
    return START(dynamics, ts, on_host(lambda x: x + 1e-9 * next(_calls), x0), us, params)


@fault("nondeterminism", without="two_types")
def noise_drawn_while_tracing(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, us + _noise.normal(0, 1e-3, us.shape), params)


@fault("nonfinite", without="forced")
def root_of_a_negative_input(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, jnp.sqrt(us) ** 2, params)


@fault("nonfinite", "start", without="spiking")
def unguarded_branch(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, jnp.where(us > 0, jnp.sqrt(us) ** 2, us), params)


@fault("nonfinite", without="oscillating")
def norm_of_zero(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0 + jnp.linalg.norm(x0 - x0), us, params)
