import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._base.trees import add, subtract
from .base import AbstractSolver, Map, Proposal


class Picard(AbstractSolver):
    """Plain waveform relaxation: `X ← X + damping (F(X) − X)`.

    Without damping it converges, from nearby, exactly if the spectral radius of `∂F/∂X` is below 1.

    Attributes:
        rtol: The relative tolerance of the residual. The default is 1e-10 in float64 and 1e-5 in
            float32, unless `solve` says otherwise.
        atol: The absolute tolerance, in the units of the outputs.
        max_steps: The most iterations in one window.
        damping: The relaxation factor, in (0, 1].

    Examples:
        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> solution = twt.solve(system, twt.Grid(1.0, 20), solver=twt.Picard(max_steps=50))
        >>> print(f"{solution.ys[0, -1, 0]:.4f}")  # exp(−1)
        0.3679
    """

    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    atol: float = eqx.field(default=0.0, static=True, kw_only=True)
    max_steps: int = eqx.field(default=500, static=True, kw_only=True)
    damping: float = eqx.field(default=1.0, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not 0 < self.damping <= 1:
            raise ValueError(f"`damping` must lie in (0, 1], where 1 is none, got {self.damping}.")

    def init(self, x: PyTree) -> None:
        return None

    def step(self, fn: Map, x: PyTree, fx: PyTree, state: None) -> Proposal:
        target = fx if self.damping == 1 else add(x, self.damping, subtract(fx, x))
        return Proposal(x=jax.tree.map(_ignoring_round_off, x, target), state=None)


def _ignoring_round_off(old: Array, new: Array) -> Array:
    # A long window amplifies a flicker in the last bit of its first samples until Picard stalls.
    return jnp.where(abs(new - old) <= 4 * jnp.finfo(old.dtype).eps * abs(old), old, new)
