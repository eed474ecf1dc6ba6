import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base.arguments import check_count
from .._model.coupling import Linear
from .._model.dynamics import Dynamics
from .._model.system import System
from ._van_der_pol import position


def _field(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    return jnp.stack([x[1], -p["k"] * x[0] - p["c"] * x[1] + u[0]])


def linear_network(modules: int = 6, coupling: ArrayLike = 1.0, seed: int = 0) -> System:
    """Damped masses `x'' = −k x − c x' + u` on a ring of springs, `u = W x`.

    Positions and velocities together follow `expm(t A)` with `A = [[0, I], [W − diag(k), −c I]]`.

    Args:
        modules: The number of masses.
        coupling: A factor on the springs between them.
        seed: The seed of the random stiffnesses and initial states.

    Returns:
        The `System`.
    """
    rng = np.random.default_rng(seed)
    identity = np.eye(check_count(modules, "modules"))
    ring = np.roll(identity, 1, axis=0) + np.roll(identity, -1, axis=0) - 2 * identity
    params = {"k": rng.uniform(0.5, 1.5, modules), "c": 0.1}
    x0 = rng.uniform(-1, 1, (modules, 2))
    return System(Dynamics(_field, position), x0, params, Linear(coupling * jnp.asarray(ring)))
