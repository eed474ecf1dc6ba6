"""The squid axon of Hodgkin and Huxley (1952), in mV, ms, mS/cm² and µA/cm², with C = 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._model.coupling import Linear
from .._model.dynamics import Dynamics
from .._model.system import System

_REST = -65.0
_PULSE = (5.0, 40.0)
_SERIES_BELOW = 0.03  # where the series' first omitted term, z⁸/1209600, is below round-off

# Each rate is `scale * shape((V − midpoint) / slope)`. One table, and not eight expressions,
# takes a third off the time that a gradient takes to compile.
_RAMP, _EXPONENTIAL, _SIGMOID = range(3)
_SHAPE, _SCALE, _MIDPOINT, _SLOPE = np.transpose(
    [
        (_RAMP, 1, -40, 10),  # opening of m
        (_EXPONENTIAL, 0.07, -65, -20),  # h
        (_RAMP, 0.1, -55, 10),  # n
        (_SIGMOID, 1.1, 20, 5),  # s
        (_EXPONENTIAL, 4, -65, -18),  # closing of m
        (_SIGMOID, 1, -35, 10),  # h
        (_EXPONENTIAL, 0.125, -65, -80),  # n
        (_EXPONENTIAL, 0.1, 0, np.inf),  # s, which is constant
    ]
)


def _soft_ramp(z: Array) -> Array:
    """`z / (1 − exp(−z))`, with the right value and slope at its removable singularity."""
    near, square = jnp.abs(z) < _SERIES_BELOW, z * z
    far = jnp.where(near, 1, -z)
    series = 1 + z / 2 + square * (1 / 12 + square * (square / 30240 - 1 / 720))
    return jnp.where(near, series, far / jnp.expm1(far))


def _gate_rates(v: Array) -> tuple[Array, Array]:
    """Opening and closing rates of the gates m, h and n, and of the synapse s."""
    z = (v - _MIDPOINT.astype(v.dtype)) / _SLOPE.astype(v.dtype)
    others = jnp.where(_SHAPE == _SIGMOID, jax.nn.sigmoid(z), jnp.exp(z))
    rates = _SCALE.astype(v.dtype) * jnp.where(_SHAPE == _RAMP, _soft_ramp(z), others)
    return rates[:4], rates[4:]


def _field(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    v, m, h, n, _ = x
    pulse = jnp.where((t >= _PULSE[0]) & (t < _PULSE[1]), p["amplitude"], 0)
    ionic = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.387)
    opening, closing = _gate_rates(v)
    return jnp.append(pulse - ionic - u[0] * v, opening - (opening + closing) * x[1:])


def _synapse(t: Array, x: Array, p: dict[str, Array]) -> Array:
    return x[4:]


def hodgkin_huxley(recurrence: ArrayLike = 2.0, amplitude: ArrayLike = 10.0) -> System:
    """The paper's pair of neurons: an external one drives an internal, self-recurrent one.

    The state is `(V, m, h, n, s)`, the output is the synaptic variable `s`, and the input is a
    conductance with reversal at 0 mV. The paper leaves out the values, so these are ours: module 0
    gets `amplitude` µA/cm² from 5 to 40 ms, and module 1 gets `u = s₀ + 0.3 recurrence s₁`.

    Solve it on `Grid(t1=100, steps=1000)` with `RK4(substeps=4)`; without substeps RK4 is unstable.

    Args:
        recurrence: The strength of the internal neuron's synapse on itself.
        amplitude: The current into the external neuron, in µA/cm².

    Returns:
        The `System`.
    """
    v = jnp.asarray(_REST)
    opening, closing = _gate_rates(v)
    rest = jnp.stack([v, *(opening / (opening + closing))[:3], jnp.zeros_like(v)])
    return System(
        Dynamics(_field, _synapse),
        jnp.stack([rest, rest]),
        {"amplitude": amplitude * jnp.array([1.0, 0.0])},
        Linear(jnp.array([[0.0, 0.0], [1.0, 0.3 * recurrence]])),
    )
