"""The built-in linear couplings."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_floats, as_host_array, is_traced, namespace, refuse_complex
from .._base.host_array import HostArray, to_jax
from .._base.own_copy import own_copy
from .._base.precision import full_precision
from .._base.trees import replaced
from .delays.taps import Taps, as_delays, not_at_one_instant


def _require_one_type(ys: Any, name: str) -> None:
    if isinstance(ys, dict):
        raise ValueError(
            f"twt.{name} couples one module type, got the types {list(ys)}. Pass a function "
            "(t, ys) -> us that maps a dict of outputs to a dict of inputs."
        )


class Diffusive(eqx.Module):
    """All-to-all coupling `k * (mean(ys) - ys)`, at a cost linear in the number of modules.

    Args:
        k: The strength: a scalar, or an array of shape `(outputs,)`, `(modules, 1)` or
            `(modules, outputs)`.

    Examples:
        >>> twt.Diffusive(2.0)(0.0, np.array([[1.0], [3.0]])).tolist()
        [[2.0], [-2.0]]
    """

    k: Float[Array, "..."]

    def __init__(self, k: ArrayLike) -> None:
        self.k = as_floats(own_copy(k), "k", as_host_array)

    def __call__(
        self, t: ArrayLike, ys: Float[Array, "modules outputs"]
    ) -> Float[Array, "modules outputs"]:
        _require_one_type(ys, "Diffusive")
        self._check_shape(*ys.shape)
        return jnp.asarray(self.k) * (jnp.mean(ys, axis=0) - ys)

    def _check_shape(self, modules: int, outputs: int) -> None:
        if self.k.shape not in {(), (1,), (outputs,), (modules, 1), (modules, outputs)}:
            raise ValueError(
                f"`k` must be a scalar, or have shape ({outputs},) for a strength per output or "
                f"({modules}, 1) for one per module, got {self.k.shape}."
            )


class Linear(eqx.Module):
    """The coupling `W @ ys`, or with delays `uᵢ(t) = Σⱼ Wᵢⱼ yⱼ(t − delaysᵢⱼ)`.

    Args:
        W: A `(modules, modules)` matrix, dense or sparse, from NumPy, SciPy or JAX.
        delays: One for all entries of `W`, or a matrix of its shape. For a sparse `W`, also a
            vector with one for each stored entry. Before the start, an output has its first value.
        max_delay: A bound on `delays`. If they are traced, as under `jax.grad`, a solve keeps the
            outputs for that long, and otherwise for the whole horizon.

    Raises:
        ValueError: A shape is wrong, or a delay is negative, not finite or above `max_delay`.

    Examples:
        >>> twt.Linear([[0.0, 1.0], [-1.0, 0.0]])(0.0, np.array([[1.0], [3.0]])).tolist()
        [[3.0], [-1.0]]
    """

    W: Any
    delays: Any = None
    max_delay: float | None = eqx.field(default=None, static=True)

    def __init__(self, W: Any, *, delays: Any = None, max_delay: float | None = None) -> None:
        if hasattr(W, "tocoo"):
            refuse_complex(W, "W")
            self.W = _from_scipy(W.astype(float).tocoo())
        elif isinstance(W, sparse.JAXSparse):
            self.W = W.to_bcoo() if isinstance(W, sparse.BCSR) else W
        else:
            self.W = as_floats(own_copy(W), "W", as_host_array)
        if len(self.W.shape) != 2 or self.W.shape[0] != self.W.shape[1]:
            raise ValueError(f"`W` must have shape (modules, modules), got {self.W.shape}.")
        if max_delay is not None and (is_traced(max_delay) or np.ndim(max_delay) or delays is None):
            raise ValueError("`max_delay` must be one concrete number, and goes with `delays`.")
        self.max_delay = None if max_delay is None else float(as_delays(max_delay, "max_delay"))
        self.delays = None if delays is None else _delays_of(self.W, delays, self.max_delay)

    @property
    def _has_delays(self) -> bool:
        return self.delays is not None

    def _undelayed(self) -> "Linear":
        return replaced(self, delays=None, max_delay=None)

    def _taps(self) -> Taps:
        W, count, xp = self.W, self.W.shape[0], namespace(self.delays)
        if _has_entries(W):
            (rows, sources), weights = W.indices.T, W.data
        else:
            weights, rows = W.todense() if isinstance(W, sparse.JAXSparse) else W, None
            sources = np.tile(np.arange(count), count if self.delays.ndim else 1)
        return Taps(
            sources=sources,
            delays=xp.broadcast_to(self.delays.ravel(), sources.shape),
            weights=weights,
            rows=rows,
            row_count=count,
            longest=self.max_delay,
        )

    @full_precision
    def __call__(
        self, t: ArrayLike, ys: Float[Array, "modules outputs"]
    ) -> Float[Array, "modules outputs"]:
        if self._has_delays:
            raise not_at_one_instant()
        _require_one_type(ys, "Linear")
        self._check_shape(*ys.shape)
        W = to_jax(self.W)
        if _has_entries(W):
            # Under `vmap`, JAX's own product raises on a gradient in the entries of `W`.
            rows, columns = W.indices.T
            return jnp.zeros_like(ys).at[rows].add(W.data[:, None] * ys[columns], mode="drop")
        return W @ ys

    def _check_shape(self, modules: int, outputs: int) -> None:
        if self.W.shape[1] != modules:
            raise ValueError(
                f"`W` must have shape ({modules}, {modules}) for {modules} modules, got "
                f"{self.W.shape}."
            )


def _has_entries(W: Any) -> bool:
    return isinstance(W, sparse.BCOO) and W.n_sparse == 2


def _delays_of(W: Any, given: Any, longest: float | None) -> Any:
    """A scalar, a matrix like a dense `W`, or a vector like the entries of a sparse one."""
    is_sparse, shape = _has_entries(W), getattr(given, "shape", None)
    if is_sparse and hasattr(given, "tocsr") and shape == W.shape and not is_traced(W.indices):
        given = np.ravel(given.tocsr()[*np.asarray(W.indices).T])
    elif is_sparse and _has_entries(given) and given.indices is W.indices:
        given = given.data
    elif hasattr(given, "todense"):
        given = given.todense()
    delays = as_delays(given, "delays")
    if delays.shape not in ((), W.shape, (W.nse,) if is_sparse else ()):
        entries = f", or ({W.nse},) like its stored entries" if is_sparse else ""
        raise ValueError(
            f"`delays` must be a number, or have the shape {W.shape} of `W`{entries}, got "
            f"{delays.shape}."
        )
    if is_sparse and delays.ndim == 2:
        rows, columns = namespace(W.indices).minimum(W.indices, W.shape[0] - 1).T  # padding
        delays = (jnp.asarray(delays) if is_traced(rows) else delays)[rows, columns]
    if longest is not None and not is_traced(delays) and (delays > longest).any():
        raise ValueError(f"`max_delay` is {longest:g}, but one of `delays` is {delays.max():g}.")
    return delays


def _from_scipy(matrix: Any) -> sparse.BCOO:
    """As `BCOO.from_scipy_sparse`, whose constructor would convert the entries."""
    parts = matrix.data, np.column_stack([matrix.row, matrix.col]).astype(np.int32)
    info = {"shape": matrix.shape, "indices_sorted": False, "unique_indices": False}
    return sparse.BCOO.tree_unflatten(info, [HostArray.of(None, part) for part in parts])
