"""The built-in linear couplings."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_floats, as_host_array, refuse_complex
from .._base.host_array import HostArray, to_jax
from .._base.own_copy import own_copy
from .._base.precision import full_precision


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
    """The coupling `W @ ys`.

    Args:
        W: A `(modules, modules)` matrix, dense or sparse, from NumPy, SciPy or JAX.

    Examples:
        >>> twt.Linear([[0.0, 1.0], [-1.0, 0.0]])(0.0, np.array([[1.0], [3.0]])).tolist()
        [[3.0], [-1.0]]
    """

    W: Any

    def __init__(self, W: Any) -> None:
        if hasattr(W, "tocoo"):
            refuse_complex(W, "W")
            self.W = _from_scipy(W.astype(float).tocoo())
        elif isinstance(W, sparse.JAXSparse):
            self.W = W.to_bcoo() if isinstance(W, sparse.BCSR) else W
        else:
            self.W = as_floats(own_copy(W), "W", as_host_array)
        if len(self.W.shape) != 2 or self.W.shape[0] != self.W.shape[1]:
            raise ValueError(f"`W` must have shape (modules, modules), got {self.W.shape}.")

    @full_precision
    def __call__(
        self, t: ArrayLike, ys: Float[Array, "modules outputs"]
    ) -> Float[Array, "modules outputs"]:
        _require_one_type(ys, "Linear")
        self._check_shape(*ys.shape)
        W = to_jax(self.W)
        if isinstance(W, sparse.BCOO) and W.n_sparse == 2:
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


def _from_scipy(matrix: Any) -> sparse.BCOO:
    """As `BCOO.from_scipy_sparse`, whose constructor would convert the entries."""
    parts = matrix.data, np.column_stack([matrix.row, matrix.col]).astype(np.int32)
    info = {"shape": matrix.shape, "indices_sorted": False, "unique_indices": False}
    return sparse.BCOO.tree_unflatten(info, [HostArray.of(None, part) for part in parts])
