"""Cells in parallel, which differ in contact resistance and charge, and share a varying load."""

import cell
import jax.numpy as jnp
import numpy as np

import twt

GRID = twt.Grid(t1=1800.0, steps=180)
CELL = twt.BlackBox(
    cell.run,
    "linear",
    inputs=["current"],
    outputs=["voltage"],
    feedthrough=True,
    resumable=False,
    y0=[3.8],
)
# It repeats a cell's current, so that the coupling can read it.
AMMETER = twt.Dynamics(None, lambda t, x, u, p: u, feedthrough=True)
TYPICAL = 0.025  # ohm, near a cell's own resistance. It changes the convergence, not the answer.


def load(t):
    """Amperes for each cell."""
    return 3.0 + 2.0 * jnp.sin(t / 90) + 1.5 * jnp.sin(t / 37)


def cells(count, seed=0):
    """Contact resistances in ohm, and states of charge."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0.002, 0.012, count), rng.uniform(0.75, 0.85, count)


def pack(resistances, charges, load=load):
    def kirchhoff(t, ys):
        # Each cell is a source `V + TYPICAL * I`, which barely depends on `I`, behind a resistor.
        sources = ys["cell"] + TYPICAL * ys["ammeter"]
        conductances = 1 / (resistances[:, None] + TYPICAL)
        bus = ((conductances * sources).mean() - load(t)) / conductances.mean()
        currents = conductances * (sources - bus)
        return {"cell": currents, "ammeter": currents}

    modules = {"cell": CELL, "ammeter": AMMETER}
    x0 = {"cell": list(charges), "ammeter": np.zeros((len(charges), 0))}
    return twt.System(modules, x0, {"cell": None, "ammeter": None}, kirchhoff)


def plain_pack(resistances, charges):
    """Kirchhoff's laws as a textbook has them, for comparison."""

    def kirchhoff(t, voltages):
        conductances = 1 / resistances[:, None]
        bus = ((conductances * voltages).mean() - load(t)) / conductances.mean()
        return conductances * (voltages - bus)

    return twt.System(CELL, list(charges), None, kirchhoff)
