from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._base.arguments import check_count
from ..._base.arrays import namespace, nonzero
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
    """

    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    atol: float = eqx.field(default=0.0, static=True, kw_only=True)
    max_steps: int = eqx.field(default=500, static=True, kw_only=True)
    memory: int = eqx.field(default=5, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count(self.memory, "memory")

    def init(self, x: PyTree) -> _History:
        xp = namespace(jax.tree.leaves(x)[0])
        rows = 0 if xp is np else self.memory  # on the host, the history grows as it is needed
        empty = jax.tree.map(lambda leaf: xp.zeros((rows, *leaf.shape), leaf.dtype), x)
        return _History(
            calls=xp.zeros((), np.int32), fx=x, defect=x, fx_changes=empty, defect_changes=empty
        )

    @full_precision
    def step(self, fn: Map, x: PyTree, fx: PyTree, state: _History) -> Proposal:
        xp, slot, defect = namespace(state.calls), state.calls % self.memory, subtract(fx, x)
        if xp is np and state.calls == 0:
            return Proposal(x=fx, state=state._replace(calls=state.calls + 1, fx=fx, defect=defect))

        def remember(rows: Any, new: Any, old: Any) -> Any:
            if xp is np:  # the newest comes first
                return np.concatenate([(new - old)[None], rows[: self.memory - 1]])
            return rows.at[slot].set(xp.where(state.calls > 0, new - old, 0))

        history = _History(
            calls=state.calls + 1,
            fx=fx,
            defect=defect,
            fx_changes=jax.tree.map(remember, state.fx_changes, fx, state.fx),
            defect_changes=jax.tree.map(remember, state.defect_changes, defect, state.defect),
        )
        scale = channel_scales(x, fx)
        ages = np.arange(len(jax.tree.leaves(history.fx_changes)[0]), dtype=np.int32)
        ages = ages if xp is np else (slot - ages) % self.memory
        weights = _least_squares(divide(history.defect_changes, scale), divide(defect, scale), ages)

        def mix(f: Array, rows: Array) -> Array:
            return f - xp.einsum("i,i...->...", weights, rows)

        return Proposal(x=jax.tree.map(mix, fx, history.fx_changes), state=history)


def _least_squares(rows: PyTree, target: PyTree, ages: Any) -> Array:
    """The weights that best mix `rows` into `target`, with the newer of dependent rows."""
    blocks = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(rows)]
    pairs = zip(blocks, jax.tree.leaves(target), strict=True)
    xp = namespace(blocks[0])
    # Not `@`, for which NumPy starts threads that compete with the black boxes' workers.
    gram: Any = sum(xp.einsum("in,jn->ij", block, block) for block in blocks)
    projection = sum(xp.einsum("in,n->i", block, leaf.ravel()) for block, leaf in pairs)
    lengths = nonzero(xp.sqrt(gram.diagonal())) / _AGEING ** ages.astype(gram.dtype)
    values, vectors = xp.linalg.eigh(gram / lengths / lengths[:, None])
    cutoff = 100 * xp.finfo(gram.dtype).eps  # the round-off of a Gram matrix with a unit diagonal
    inverse = xp.where(values > cutoff * values[-1], 1 / nonzero(values), 0)
    weights = vectors @ (inverse * (projection / lengths @ vectors)) / lengths
    return xp.where(xp.isfinite(weights).all(), weights, 0)
