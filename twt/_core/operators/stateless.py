import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._model.dynamics import Dynamics, output_of
from .base import AbstractOperator


class Stateless(AbstractOperator):
    """The operator of a module without a field: its output, sample by sample."""

    convention = "cubic"  # it reads nothing between samples, so it lowers no order

    def __call__(
        self,
        dynamics: Dynamics,
        ts: Float[Array, " points"],
        x0: Float[Array, " 0"],
        us: Float[Array, "points inputs"],
        params: PyTree,
    ) -> tuple[Float[Array, "points outputs"], Float[Array, " 0"]]:
        return jax.vmap(lambda t, u: jnp.asarray(output_of(dynamics, t, x0, u, params)))(ts, us), x0
