from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays import count
from .loop import AbstractSolver, Map, Proposal
from .norms import divide, dot, nonzero, select, subtract, units, zeros_like


class _History(NamedTuple):
    calls: Array
    fx: PyTree
    defect: PyTree
    fx_changes: PyTree
    defect_changes: PyTree


class Anderson(AbstractSolver):
    """Picard, with the mix of the last `memory` steps that has the smallest residual."""

    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    atol: float = eqx.field(default=0.0, static=True, kw_only=True)
    max_steps: int = eqx.field(default=500, static=True, kw_only=True)
    memory: int = eqx.field(default=5, static=True, kw_only=True)

    def __check_init__(self) -> None:
        count(self.memory, "memory")

    def init(self, x: PyTree) -> _History:
        empty = jax.tree.map(lambda leaf: jnp.zeros((self.memory, *leaf.shape), leaf.dtype), x)
        return _History(jnp.zeros((), jnp.int32), x, zeros_like(x), empty, empty)

    def step(self, fn: Map, x: PyTree, fx: PyTree, state: _History) -> Proposal:
        def remember(changes: PyTree, new: PyTree, old: PyTree) -> PyTree:
            # The first call evaluated nothing, so the first true change comes with the third.
            change = select(state.calls >= 2, subtract(new, old), zeros_like(new))
            slot = state.calls % self.memory
            return jax.tree.map(lambda rows, row: rows.at[slot].set(row), changes, change)

        defect, scale = subtract(fx, x), units(x, fx)
        fx_changes = remember(state.fx_changes, fx, state.fx)
        defect_changes = remember(state.defect_changes, defect, state.defect)
        weights = _least_squares(divide(defect_changes, scale), divide(defect, scale))
        mixed = jax.tree.map(lambda f, rows: f - jnp.tensordot(weights, rows, 1), fx, fx_changes)
        return Proposal(mixed, _History(state.calls + 1, fx, defect, fx_changes, defect_changes))


def _least_squares(rows: PyTree, target: PyTree) -> Array:
    """The weights that best mix `rows` into `target`, with none on directions that rank lost."""
    project = jax.vmap(dot, (0, None))
    gram = jax.vmap(project, (None, 0))(rows, rows)
    lengths = nonzero(jnp.sqrt(jnp.diag(gram)))
    cutoff = 100 * jnp.finfo(gram.dtype).eps  # the round-off of a Gram matrix with a unit diagonal
    inverse = jnp.linalg.pinv(gram / lengths / lengths[:, None], rtol=cutoff, hermitian=True)
    weights = inverse @ (project(rows, target) / lengths) / lengths
    return jnp.where(jnp.isfinite(weights).all(), weights, 0)
