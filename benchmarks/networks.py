"""Eight different networks, on which training with no recipe is judged.

Its defaults were chosen on `TUNED` alone. Each network takes a factor on its coupling.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import twt

Network = tuple[twt.System, twt.Grid]


def _graph(nodes: int) -> np.ndarray:
    """Each node is linked to two others at random."""
    rng, edges = np.random.default_rng(0), np.zeros((nodes, nodes))
    for i in range(nodes):
        for j in rng.choice([m for m in range(nodes) if m != i], 2, replace=False):
            edges[i, j] = edges[j, i] = 1
    return edges


def _chain(nodes: int) -> np.ndarray:
    return np.eye(nodes, k=1) + np.eye(nodes, k=-1)


def _diffusion(edges: np.ndarray) -> np.ndarray:
    return edges - np.diag(edges.sum(1))


def _first(t: Array, x: Array, p: PyTree) -> Array:
    return x[:1]


def fitzhugh_nagumo(factor: float = 1.0) -> Network:
    """50 spiking neurons with gap junctions."""

    def neuron(t: Array, x: Array, u: Array, p: PyTree) -> Array:
        v, w = x
        return jnp.stack([v - v**3 / 3 - w + p["I"] + u[0], p["eps"] * (v + 0.7 - 0.8 * w)])

    rng = np.random.default_rng(0)
    x0 = np.c_[rng.uniform(-2, 2, 50), rng.uniform(-0.5, 1.5, 50)]
    params = {"I": rng.uniform(0.4, 0.9, 50), "eps": rng.uniform(0.06, 0.1, 50)}
    coupling = twt.Linear(factor * 0.05 * _diffusion(_graph(50)))
    return twt.System(twt.Dynamics(neuron, _first), x0, params, coupling), twt.Grid(100.0, 1000)


def kuramoto(factor: float = 1.0) -> Network:
    """30 rotors with inertia, as in a power grid, which fall into step from scattered phases."""

    def rotor(t: Array, x: Array, u: Array, p: PyTree) -> Array:
        torque = jnp.cos(x[0]) * u[0] - jnp.sin(x[0]) * u[1]
        return jnp.stack([x[1], p["power"] - p["damping"] * x[1] + torque])

    def phasor(t: Array, x: Array, p: PyTree) -> Array:
        return jnp.stack([jnp.sin(x[0]), jnp.cos(x[0])])

    rng = np.random.default_rng(1)
    x0 = np.c_[rng.uniform(-1.5, 1.5, 30), rng.uniform(-0.5, 0.5, 30)]
    params = {"power": rng.uniform(-0.6, 0.9, 30), "damping": rng.uniform(0.4, 0.7, 30)}
    coupling = twt.Linear(factor * 0.8 * _graph(30))
    return twt.System(twt.Dynamics(rotor, phasor), x0, params, coupling), twt.Grid(30.0, 600)


def duffing(factor: float = 1.0) -> Network:
    """A chain of 20 hardening springs, lightly damped and driven by one periodic force."""

    def mass(t: Array, x: Array, u: Array, p: PyTree) -> Array:
        force = u[0] + p["drive"] * jnp.cos(1.2 * t) - x[0] - p["hardening"] * x[0] ** 3
        return jnp.stack([x[1], force - 0.15 * x[1]])

    rng = np.random.default_rng(2)
    params = {"drive": rng.uniform(0.1, 0.4, 20), "hardening": rng.uniform(0.5, 1.5, 20)}
    coupling = twt.Linear(factor * 0.5 * _diffusion(_chain(20)))
    system = twt.System(twt.Dynamics(mass, _first), rng.uniform(-1, 1, (20, 2)), params, coupling)
    return system, twt.Grid(40.0, 800)


def rod(factor: float = 1.0) -> Network:
    """40 cells that conduct and radiate. One end starts hot, and the middle is heated."""

    def cell(t: Array, x: Array, u: Array, p: PyTree) -> Array:
        return u + p["heating"] - 0.5 * x**4

    position = np.linspace(0, 1, 40)
    x0 = 0.3 + 1.2 * (position[:, None] < 0.25)
    params = {"heating": 0.05 + np.exp(-(((position - 0.6) / 0.1) ** 2))}
    coupling = twt.Linear(factor * 20 * _diffusion(_chain(40)))
    return twt.System(twt.Dynamics(cell), x0, params, coupling), twt.Grid(5.0, 500)


def gene_circuit(factor: float = 1.0) -> Network:
    """12 cells, each with three genes that repress each other in turn, share a signal molecule."""

    def cell(t: Array, x: Array, u: Array, p: PyTree) -> Array:
        proteins, signal = x[:3], x[3]
        made = p["rate"] / (1 + jnp.roll(proteins, 1) ** 4) + jnp.array([0.0, 0.0, 2.0]) * (
            signal / (1 + signal)
        )
        return jnp.append(made - proteins, 0.5 * proteins[0] - signal + u[0])

    rng = np.random.default_rng(3)
    coupling = twt.Linear(factor * 2 / 12 * _diffusion(1 - np.eye(12)))
    dynamics, x0 = twt.Dynamics(cell, lambda t, x, p: x[3:]), rng.uniform(0.5, 4, (12, 4))
    system = twt.System(dynamics, x0, {"rate": rng.uniform(8, 12, 12)}, coupling)
    return system, twt.Grid(30.0, 600)


def wilson_cowan(factor: float = 1.0) -> Network:
    """24 pairs of an excitatory and an inhibitory population, on a graph."""

    def column(t: Array, x: Array, u: Array, p: PyTree) -> Array:
        drives = jnp.stack([10 * x[0] - 10 * x[1] + p["drive"] + u[0], 10 * x[0] + 2 * x[1] - 6])
        return 1 / (1 + jnp.exp(-drives)) - x

    rng = np.random.default_rng(4)
    x0, params = rng.uniform(0.1, 0.6, (24, 2)), {"drive": rng.uniform(-2.5, -1.5, 24)}
    coupling = twt.Linear(factor * 0.4 * _graph(24))
    return twt.System(twt.Dynamics(column, _first), x0, params, coupling), twt.Grid(40.0, 400)


def brusselator(factor: float = 1.0) -> Network:
    """A row of 16 oscillating reactors, between which both species diffuse."""

    def reactor(t: Array, x: Array, u: Array, p: PyTree) -> Array:
        converted = x[0] ** 2 * x[1] - p["b"] * x[0]
        return jnp.stack([1 - x[0] + converted, -converted]) + u

    rng = np.random.default_rng(5)
    x0 = np.c_[rng.uniform(0.5, 2, 16), rng.uniform(1.5, 3.5, 16)]
    coupling = twt.Linear(factor * 0.5 * _diffusion(_chain(16)))
    system = twt.System(twt.Dynamics(reactor), x0, {"b": rng.uniform(2.3, 2.9, 16)}, coupling)
    return system, twt.Grid(30.0, 750)


def predator_prey(factor: float = 1.0) -> Network:
    """20 patches with the cycles of Rosenzweig and MacArthur, between which predators migrate."""

    def patch(t: Array, x: Array, u: Array, p: PyTree) -> Array:
        eaten = x[0] * x[1] / (1 + x[0])
        return jnp.stack([x[0] * (1 - x[0] / p["capacity"]) - eaten, eaten - 0.5 * x[1] + u[0]])

    rng = np.random.default_rng(6)
    dynamics, x0 = twt.Dynamics(patch, lambda t, x, p: x[1:]), rng.uniform(0.5, 2.5, (20, 2))
    coupling = twt.Linear(factor * 0.1 * _diffusion(_graph(20)))
    system = twt.System(dynamics, x0, {"capacity": rng.uniform(3.2, 4.2, 20)}, coupling)
    return system, twt.Grid(80.0, 800)


TUNED = (fitzhugh_nagumo, kuramoto, duffing, rod)
UNTUNED = (gene_circuit, wilson_cowan, brusselator, predator_prey)
