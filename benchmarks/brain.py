"""Systems with delays: a brain-like network, and the equation of Mackey and Glass."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

import twt

REGIONS, SPEED, HORIZON = 76, 5.0, 500.0  # in millimetres and milliseconds
GROWTH, LINKED = 0.02, 0.27  # the second is the share of all pairs

_rng = np.random.default_rng(0)
_places = _rng.normal(size=(REGIONS, 3))
_places *= [70, 55, 45] / np.linalg.norm(_places, axis=1, keepdims=True)
DISTANCES = np.linalg.norm(_places[:, None] - _places, axis=2)
WEIGHTS = 0.01 * np.exp(-DISTANCES / 80) * (_rng.random(DISTANCES.shape) < LINKED) * (DISTANCES > 0)
FREQUENCIES = 2 * np.pi * _rng.uniform(0.009, 0.011, REGIONS)
X0 = 0.1 * _rng.normal(size=(REGIONS, 2))

_ENTRIES = np.argwhere(WEIGHTS).astype(np.int32)


def _hopf(t: Any, x: Any, u: Any, frequency: Any) -> Any:
    growth = GROWTH - x[0] ** 2 - x[1] ** 2
    return jnp.array([growth * x[0] - frequency * x[1] + u[0], growth * x[1] + frequency * x[0]])


_REGION = twt.Dynamics(_hopf, lambda t, x, p: x[:1])


def network(speed: Any = SPEED) -> twt.System:
    weights = sparse.BCOO((WEIGHTS[*_ENTRIES.T], _ENTRIES), shape=WEIGHTS.shape)
    longest = DISTANCES.max() / (0.75 * SPEED)
    coupling = twt.Linear(weights, delays=DISTANCES[*_ENTRIES.T] / speed, max_delay=longest)
    return twt.System(_REGION, X0, FREQUENCIES, coupling)


def mackey_glass(delay: float) -> twt.System:
    """It is periodic up to a delay of about 16.8."""
    blood = twt.Dynamics(lambda t, x, u, p: 0.2 * u / (1 + u**10) - 0.1 * x)
    return twt.System(blood, [[1.2]], None, twt.Linear([[1.0]], delays=delay))
