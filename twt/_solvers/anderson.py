from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arguments import check_count
from .._arrays import nonzero
from .._precision import full_precision
from .._trees import divide, select, subtract, zeros_like
from .base import AbstractSolver, Map, Proposal
from .norms import channel_scales, dot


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
        check_count(self.memory, "memory")

    def init(self, x: PyTree) -> _History:
        empty = jax.tree.map(lambda leaf: jnp.zeros((self.memory, *leaf.shape), leaf.dtype), x)
        return _History(
            calls=jnp.zeros((), jnp.int32),
            fx=x,
            defect=zeros_like(x),
            fx_changes=empty,
            defect_changes=empty,
        )

    @full_precision
    def step(self, fn: Map, x: PyTree, fx: PyTree, state: _History) -> Proposal:
        def remember(changes: PyTree, new: PyTree, old: PyTree) -> PyTree:
            change = select(state.calls > 0, subtract(new, old), zeros_like(new))
            slot = state.calls % self.memory
            return jax.tree.map(lambda rows, row: rows.at[slot].set(row), changes, change)

        defect, scale = subtract(fx, x), channel_scales(x, fx)
        fx_changes = remember(state.fx_changes, fx, state.fx)
        defect_changes = remember(state.defect_changes, defect, state.defect)
        weights = _least_squares(divide(defect_changes, scale), divide(defect, scale))
        mixed = jax.tree.map(lambda f, rows: f - jnp.tensordot(weights, rows, 1), fx, fx_changes)
        history = _History(
            calls=state.calls + 1,
            fx=fx,
            defect=defect,
            fx_changes=fx_changes,
            defect_changes=defect_changes,
        )
        return Proposal(x=mixed, state=history)


def _least_squares(rows: PyTree, target: PyTree) -> Array:
    """The weights that best mix `rows` into `target`, ignoring dependent rows."""
    project = jax.vmap(dot, (0, None))
    gram = jax.vmap(project, (None, 0))(rows, rows)
    lengths = nonzero(jnp.sqrt(jnp.diag(gram)))
    cutoff = 100 * jnp.finfo(gram.dtype).eps  # the round-off of a Gram matrix with a unit diagonal
    inverse = jnp.linalg.pinv(gram / lengths / lengths[:, None], rtol=cutoff, hermitian=True)
    weights = inverse @ (project(rows, target) / lengths) / lengths
    return jnp.where(jnp.isfinite(weights).all(), weights, 0)
