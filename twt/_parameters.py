"""Which parameters belong to one module, and which to all."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ._arrays import numbers_to_arrays


class Shared(eqx.Module):
    """Marks an array, or a pytree of arrays, in `params` as common to all modules."""

    value: PyTree

    def __init__(self, value: PyTree) -> None:
        self.value = numbers_to_arrays(value, "Shared.value")


def is_shared(leaf: Any) -> bool:
    return isinstance(leaf, Shared)


def is_per_module(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.ndim > 0


def check_params(params: PyTree, modules: int, name: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(params, is_leaf=is_shared):
        if is_per_module(leaf) and len(leaf) != modules:
            raise ValueError(
                f"`{name}{jax.tree_util.keystr(path)}` must be a scalar or have a leading axis of "
                f"{modules} modules, got shape {leaf.shape}. Wrap an array that all modules share "
                "in twt.Shared."
            )


def unwrap_shared(params: PyTree) -> PyTree:
    return jax.tree.map(lambda p: p.value if is_shared(p) else p, params, is_leaf=is_shared)
