"""The squid axon of Hodgkin and Huxley (1952), in mV, ms, mS/cm² and µA/cm², with C = 1."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._coupling import Linear
from .._system import Dynamics, System

_REST = -65.0
_PULSE = (5.0, 40.0)
_SERIES_BELOW = 0.03  # where the series' first omitted term, z⁸/1209600, is below round-off


def _soft_ramp(z: Array) -> Array:
    """`z / (1 − exp(−z))`, with the right value and slope at its removable singularity."""
    near = jnp.abs(z) < _SERIES_BELOW
    far = jnp.where(near, 1, z)
    return jnp.where(
        near, 1 + z / 2 + z**2 / 12 - z**4 / 720 + z**6 / 30240, -far / jnp.expm1(-far)
    )


def _gate_rates(v: Array) -> tuple[Array, Array]:
    """Opening and closing rates of the gates m, h and n."""
    opening = [
        _soft_ramp((v + 40) / 10),
        0.07 * jnp.exp(-(v + 65) / 20),
        _soft_ramp((v + 55) / 10) / 10,
    ]
    closing = [
        4 * jnp.exp(-(v + 65) / 18),
        jax.nn.sigmoid((v + 35) / 10),
        jnp.exp(-(v + 65) / 80) / 8,
    ]
    return jnp.stack(opening), jnp.stack(closing)


def _release(v: Array) -> Array:
    return 1.1 * jax.nn.sigmoid((v - 20) / 5)


def _field(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    v, m, h, n, s = x
    pulse = jnp.where((t >= _PULSE[0]) & (t < _PULSE[1]), p["amplitude"], 0)
    ionic = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.387)
    opening, closing = _gate_rates(v)
    gates = opening * (1 - x[1:4]) - closing * x[1:4]
    return jnp.stack([pulse - ionic - u[0] * v, *gates, _release(v) * (1 - s) - 0.1 * s])


def _synapse(t: Array, x: Array, p: dict[str, Array]) -> Array:
    return x[4:]


def hodgkin_huxley(recurrence: ArrayLike = 2.0, amplitude: ArrayLike = 10.0) -> System:
    """The paper's pair of neurons: an external one drives an internal, self-recurrent one.

    The state is `(V, m, h, n, s)`, the output is the synaptic variable `s`, and the input is a
    conductance with reversal at 0 mV. The paper leaves out the values, so these are ours: module 0
    gets `amplitude` µA/cm² from 5 to 40 ms, and module 1 gets `u = s₀ + 0.3 recurrence s₁`.

    Solve it on `Grid(t1=100, steps=1000)` with `RK4(substeps=4)`; without substeps RK4 is unstable.
    """
    v = jnp.asarray(_REST)
    opening, closing = _gate_rates(v)
    rest = jnp.stack([v, *(opening / (opening + closing)), jnp.zeros_like(v)])
    return System(
        Dynamics(_field, _synapse),
        jnp.stack([rest, rest]),
        {"amplitude": amplitude * jnp.array([1.0, 0.0])},
        Linear(jnp.array([[0.0, 0.0], [1.0, 0.3 * recurrence]])),
    )
