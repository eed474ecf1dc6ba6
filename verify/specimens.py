"""Small systems of different kinds, on which faults are seeded."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import twt


class Specimen(NamedTuple):
    build: object  # coupling strength -> System
    grid: twt.Grid
    by_position: bool = False

    def overdriven(self):
        """So strongly coupled that one step under "end" has a gain above 1."""
        system = self.build(100.0)
        if not self.by_position:
            return system
        # Within a step a force barely moves a position, so couple the velocities.
        dynamics = twt.Dynamics(system.dynamics.field, lambda t, x, p: x[1:])
        return dataclasses.replace(system, dynamics=dynamics)


def first(t, x, p):
    return x[:1]


def _neuron(t, x, u, p):
    """FitzHugh–Nagumo, which spikes while a current pulse lasts."""
    pulse = p["current"] * ((t >= 2) & (t < 14))
    return jnp.stack(
        [3 * (x[0] - x[0] ** 3 / 3 - x[1] + pulse) + u[0], (x[0] + 0.7 - 0.8 * x[1]) / 4]
    )


def _duffing(t, x, u, p):
    return jnp.stack([x[1], -0.2 * x[1] - p["k"] * x[0] - x[0] ** 3 + jnp.sin(2 * t) + u[0]])


def _heater(t, x, u, p):
    return p["rate"] * (jnp.cos(t) - x) + u[0] - 0.5 * jnp.tanh(u[1])


NEURON, DUFFING, HEATER = (
    twt.Dynamics(_neuron, first),
    twt.Dynamics(_duffing, first),
    twt.Dynamics(_heater),
)
RING = np.roll(np.eye(3), 1, axis=0) - np.eye(3)


def _exchange(strength, t, ys):
    heat, mass = ys["heater"], ys["mass"].mean(0, keepdims=True)
    return {
        "heater": jnp.hstack([strength * (mass - heat), heat * mass]),
        "mass": 0.5 * (heat - ys["mass"]),
    }


def oscillating(strength=1.0):
    return twt.systems.van_der_pol(modules=3, coupling=strength)


def spiking(strength=1.0):
    x0 = [[-1.2, -0.62], [-1.0, -0.5], [1.5, 0.1]]
    return twt.System(NEURON, x0, {"current": [0.8, 0.0, 0.4]}, twt.Diffusive(0.5 * strength))


def forced(strength=1.0):
    x0 = [[1.0, 0.0], [-0.5, 0.5], [0.0, -1.0]]
    return twt.System(DUFFING, x0, {"k": [0.8, 1.0, 1.3]}, twt.Linear(0.5 * strength * RING))


def two_types(strength=1.0):
    return twt.System(
        {"heater": HEATER, "mass": DUFFING},
        {"heater": [[0.5]], "mass": [[1.0, 0.0], [-0.2, 0.5]]},
        {"heater": {"rate": 2.0}, "mass": {"k": [0.8, 1.3]}},
        jax.tree_util.Partial(_exchange, jnp.asarray(float(strength))),
    )


SPECIMENS = {
    "oscillating": Specimen(oscillating, twt.Grid(6.0, 200), by_position=True),
    "spiking": Specimen(spiking, twt.Grid(20.0, 400)),
    "forced": Specimen(forced, twt.Grid(7.0, 200, t0=1.0), by_position=True),
    "two_types": Specimen(two_types, twt.Grid(5.0, 200)),
}
