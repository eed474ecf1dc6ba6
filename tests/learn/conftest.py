from pathlib import Path

import jax.numpy as jnp
import plants
import pytest

import twt


def forced_decay(t, x, u, p):
    return -p["rate"] * x + p["gains"][0] * u + p["gains"][1] * jnp.sin(t)


@pytest.fixture(scope="session")
def system():
    params = {"rate": [0.8, 1.0, 1.2], "gains": twt.Shared([1.0, 2.0])}
    return twt.System(
        twt.Dynamics(forced_decay), [[-1.0], [0.2], [1.0]], params, twt.Diffusive(1.0)
    )


@pytest.fixture(scope="session")
def grid():
    return twt.Grid(t1=4.0, steps=40)


@pytest.fixture(scope="session")
def recipe():
    return twt.learn.Recipe(
        window=5, basis=twt.Chebyshev(4), buffered=0, width=12, blocks=1, steps=400, batch=64
    )


@pytest.fixture(scope="session")
def stored():
    """Format 1, written once from the fixtures above and never again."""
    return Path(__file__).parents[1] / "fixtures" / "surrogate-format-1.safetensors"


@pytest.fixture(scope="session")
def surrogate(stored):
    return twt.learn.load(stored)


@pytest.fixture(scope="session")
def room():
    """A causal surrogate of `plants.room`."""
    recipe = twt.learn.Recipe(runs=40, steps=100, width=8)
    return twt.learn.train(plants.rooms(), plants.ROOMS_GRID, recipe, progress=False)
