from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._base.arguments import check_count
from ..._base.arrays import nonzero
from ..._base.precision import full_precision
from ..._base.trees import divide, subtract
from .base import AbstractSolver, Map, Proposal
from .norms import channel_scales

# Where steps are dependent, each counts this much of the next. With equal shares, a few old steps
# that are mostly noise make the iteration diverge.
_AGEING = 0.5


class _History(NamedTuple):
    calls: Array
    fx: PyTree
    defect: PyTree
    fx_changes: PyTree
    defect_changes: PyTree


class Anderson(AbstractSolver):
    """Anderson acceleration, a quasi-Newton method that needs no derivatives.

    The next iterate is the combination of recent ones that has the smallest residual.

    Attributes:
        rtol: The relative tolerance of the residual, as for `Picard`.
        atol: The absolute tolerance, in the units of the outputs.
        max_steps: The most iterations in one window.
        memory: How many earlier iterates to combine.

    Examples:
        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> solution = twt.solve(system, twt.Grid(1.0, 20), solver=twt.Anderson(rtol=1e-5))
        >>> print(f"{solution.ys[0, -1, 0]:.4f}")  # exp(−1)
        0.3679
    """

    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    atol: float = eqx.field(default=0.0, static=True, kw_only=True)
    max_steps: int = eqx.field(default=500, static=True, kw_only=True)
    memory: int = eqx.field(default=5, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count(self.memory, "memory")

    def init(self, x: PyTree) -> _History:
        empty = jax.tree.map(lambda leaf: jnp.zeros((self.memory, *leaf.shape), leaf.dtype), x)
        return _History(
            calls=jnp.zeros((), jnp.int32), fx=x, defect=x, fx_changes=empty, defect_changes=empty
        )

    @full_precision
    def step(self, fn: Map, x: PyTree, fx: PyTree, state: _History) -> Proposal:
        slot, defect = state.calls % self.memory, subtract(fx, x)

        def remember(rows: Array, new: Array, old: Array) -> Array:
            return rows.at[slot].set(jnp.where(state.calls > 0, new - old, 0))

        history = _History(
            calls=state.calls + 1,
            fx=fx,
            defect=defect,
            fx_changes=jax.tree.map(remember, state.fx_changes, fx, state.fx),
            defect_changes=jax.tree.map(remember, state.defect_changes, defect, state.defect),
        )
        scale, ages = (
            channel_scales(x, fx),
            (slot - np.arange(self.memory, dtype=np.int32)) % self.memory,
        )
        weights = _least_squares(divide(history.defect_changes, scale), divide(defect, scale), ages)

        def mix(f: Array, rows: Array) -> Array:
            return f - jnp.einsum("i,i...->...", weights, rows)

        return Proposal(x=jax.tree.map(mix, fx, history.fx_changes), state=history)


def _least_squares(rows: PyTree, target: PyTree, ages: Array) -> Array:
    """The weights that best mix `rows` into `target`, with the newer of dependent rows."""
    blocks = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(rows)]
    pairs = zip(blocks, jax.tree.leaves(target), strict=True)
    gram: Any = sum(jnp.einsum("in,jn->ij", block, block) for block in blocks)
    projection = sum(jnp.einsum("in,n->i", block, leaf.ravel()) for block, leaf in pairs)
    lengths = nonzero(jnp.sqrt(gram.diagonal())) / _AGEING ** ages.astype(gram.dtype)
    values, vectors = jnp.linalg.eigh(gram / lengths / lengths[:, None])
    cutoff = 100 * jnp.finfo(gram.dtype).eps  # the round-off of a Gram matrix with a unit diagonal
    inverse = jnp.where(values > cutoff * values[-1], 1 / nonzero(values), 0)
    weights = vectors @ (inverse * (projection / lengths @ vectors)) / lengths
    return jnp.where(jnp.isfinite(weights).all(), weights, 0)
