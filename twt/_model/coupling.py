"""The built-in linear couplings."""

from typing import Any

import jax.numpy as jnp
from jax.experimental import sparse
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_floats, refuse_complex
from .._base.as_given import RemembersArguments, remember
from .._base.own_copy import own_copy
from .._base.precision import full_precision


def _require_one_type(ys: Any, name: str) -> None:
    if isinstance(ys, dict):
        raise ValueError(
            f"twt.{name} couples one module type, got the types {list(ys)}. Pass a function "
            "(t, ys) -> us that maps a dict of outputs to a dict of inputs."
        )


class Diffusive(RemembersArguments):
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
        self.k = as_floats(k := own_copy(k), "k")
        remember(self.k, k)

    def __call__(
        self, t: ArrayLike, ys: Float[Array, "modules outputs"]
    ) -> Float[Array, "modules outputs"]:
        _require_one_type(ys, "Diffusive")
        self._check_shape(*ys.shape)
        return self.k * (jnp.mean(ys, axis=0) - ys)

    def _check_shape(self, modules: int, outputs: int) -> None:
        if self.k.shape not in {(), (1,), (outputs,), (modules, 1), (modules, outputs)}:
            raise ValueError(
                f"`k` must be a scalar, or have shape ({outputs},) for a strength per output or "
                f"({modules}, 1) for one per module, got {self.k.shape}."
            )


class Linear(RemembersArguments):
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
            self.W = sparse.BCOO.from_scipy_sparse(W := W.astype(float).tocoo())
            remember(self.W.data, W.data)
        elif isinstance(W, sparse.JAXSparse):
            self.W = W.to_bcoo() if isinstance(W, sparse.BCSR) else W
        else:
            self.W = as_floats(W := own_copy(W), "W")
            remember(self.W, W)
        if len(self.W.shape) != 2 or self.W.shape[0] != self.W.shape[1]:
            raise ValueError(f"`W` must have shape (modules, modules), got {self.W.shape}.")

    @full_precision
    def __call__(
        self, t: ArrayLike, ys: Float[Array, "modules outputs"]
    ) -> Float[Array, "modules outputs"]:
        _require_one_type(ys, "Linear")
        self._check_shape(*ys.shape)
        if isinstance(self.W, sparse.BCOO) and self.W.n_sparse == 2:
            # Under `vmap`, JAX's own product raises on a gradient in the entries of `W`.
            rows, columns = self.W.indices.T
            return jnp.zeros_like(ys).at[rows].add(self.W.data[:, None] * ys[columns], mode="drop")
        return self.W @ ys

    def _check_shape(self, modules: int, outputs: int) -> None:
        if self.W.shape[1] != modules:
            raise ValueError(
                f"`W` must have shape ({modules}, {modules}) for {modules} modules, got "
                f"{self.W.shape}."
            )
