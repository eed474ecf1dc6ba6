"""Which parameters belong to one module, and which to all."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._base.arrays import as_host_array, is_traced, numbers_to_arrays
from .._base.host_array import as_given
from .._base.identity import ByIdentity, hashable
from .._base.own_copy import own_copy


class Shared(eqx.Module):
    """Marks a value in `params` as common to all modules, so that it needs no module axis.

    Args:
        value: An array, or a pytree of arrays.

    Examples:
        >>> room = twt.Dynamics(lambda t, x, u, p: p["A"] @ x + u)
        >>> params = {"A": twt.Shared(-np.eye(2))}  # one matrix for all three modules
        >>> system = twt.System(room, np.ones((3, 2)), params, twt.Diffusive(1.0))
    """

    value: PyTree

    def __init__(self, value: PyTree) -> None:
        value = own_copy(value)
        self.value = hashable(numbers_to_arrays(value, "Shared.value", as_host_array))
        # Not a field, so a rebuilt pytree goes by its leaves. JAX sorts the keys of a dict.
        if not any(map(is_traced, jax.tree.leaves(value))):
            vars(self)["_given"] = value


def value_as_given(shared: Shared) -> PyTree:
    if "_given" in vars(shared):
        return vars(shared)["_given"]
    return jax.tree.map(
        lambda leaf: leaf.wrapped if isinstance(leaf, ByIdentity) else as_given(leaf), shared.value
    )


def is_shared(leaf: Any) -> bool:
    return isinstance(leaf, Shared)


def is_per_module(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.ndim > 0


def as_params(params: PyTree, modules: int, name: str) -> PyTree:
    """What a user passed as the parameters of one module type, converted and checked."""
    params = jax.tree.map(columns_of_table, params, is_leaf=is_shared)
    params = hashable(numbers_to_arrays(params, name))
    for path, leaf in jax.tree.leaves_with_path(params, is_leaf=is_shared):
        if is_per_module(leaf) and len(leaf) != modules:
            raise ValueError(
                f"`{name}{jax.tree_util.keystr(path)}` must be a scalar or have a leading axis of "
                f"{modules} modules, got shape {leaf.shape}. Wrap an array that all modules share "
                "in twt.Shared."
            )
    return params


def columns_of_table(leaf: Any) -> Any:
    """A pandas DataFrame, with a row for each module, is read as a dict of its columns."""
    is_table = hasattr(type(leaf), "columns") and hasattr(type(leaf), "__array__")
    return {column: leaf[column] for column in leaf.columns} if is_table else leaf


def unwrap(params: PyTree) -> PyTree:
    """The parameters as the user's functions see them."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, bool):
            return np.bool_(leaf)  # which serves in `if`, and like an array in `~` and `astype`
        return leaf.wrapped if isinstance(leaf, ByIdentity) else leaf

    opened = jax.tree.map(lambda p: p.value if is_shared(p) else p, params, is_leaf=is_shared)
    return jax.tree.map(plain, opened)
