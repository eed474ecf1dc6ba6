import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base.arguments import check_count
from .._base.arrays import as_floats
from .._model.coupling import Diffusive
from .._model.dynamics import Dynamics
from .._model.system import System


def _field(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    return jnp.stack([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - p["k"] * x[0] + u[0]])


def position(t: Array, x: Array, p: dict[str, Array]) -> Array:
    return x[:1]


def van_der_pol(
    modules: int = 20, mu: ArrayLike = 1.0, coupling: ArrayLike = 1.0, seed: int = 0
) -> System:
    """Oscillators `x'' = mu (1 − x²) x' − k x + u` with all-to-all diffusive coupling.

    The paper solves them on `Grid(t1=30, steps=1500)`. It leaves out the random draws, so these are
    ours: `k ~ U[0.5, 1.5]`, `x(0) ~ U[−2, 2]` and `x'(0) ~ U[−1, 1]`.

    Args:
        modules: The number of oscillators.
        mu: The stiffness parameter μ.
        coupling: The strength of the coupling.
        seed: The seed of the random draws.

    Returns:
        The `System`, whose outputs are the positions.
    """
    rng = np.random.default_rng(seed)
    k = rng.uniform(0.5, 1.5, check_count(modules, "modules"))
    x0 = np.stack([rng.uniform(-2, 2, modules), rng.uniform(-1, 1, modules)], axis=1)
    params = {"mu": as_floats(mu, "mu"), "k": k}
    return System(Dynamics(_field, position), x0, params, Diffusive(coupling))
