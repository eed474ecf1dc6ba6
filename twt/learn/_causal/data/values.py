"""The numbers in a module's `x0` and `params`, each under a name such as `params.k[1]`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ...._model.system import System
from ...._solve.stacking import Mixed, is_numbers
from ...._solve.stand_ins import stacked_values


class Values(NamedTuple):
    """Of all modules of one type."""

    numbers: dict[str, Any]  # each (modules,)
    texts: dict[str, str]  # that all modules share
    mixed: list[str]  # the names of what differs between modules and is no number


def _name(root: str, path: tuple[Any, ...]) -> str:
    """A list gets the names that an array of the same numbers has."""
    return root + "".join(
        f"[{key.idx}]" if hasattr(key, "idx") else "." + jax.tree_util.keystr((key,), simple=True)
        for key in path
    )


def _entries(name: str, shape: tuple[int, ...]) -> list[str]:
    if name == "x0":
        return [f"x0[{n}]" for n in range(int(np.prod(shape)))]
    return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def named_values(x0: PyTree, params: PyTree) -> Values:
    """`x0` and `params` are stacked, with a leading axis of modules."""
    found = Values(numbers={}, texts={}, mixed=[])
    for root, tree in (("x0", x0), ("params", params)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            name = _name(root, path)
            if eqx.is_array(leaf) and is_numbers(leaf):
                columns = leaf.reshape(len(leaf), -1).T
                found.numbers.update(zip(_entries(name, leaf.shape[1:]), columns, strict=True))
            elif isinstance(leaf, str):
                found.texts[name] = str(leaf)
            elif isinstance(leaf, Mixed):
                found.mixed.append(name)
    return found


def numbers_of(system: System, key: str) -> dict[str, Any]:
    """Those of the modules of one type, each `(modules,)`."""
    return named_values(*stacked_values(system, key)[:2]).numbers


def with_numbers(root: str, tree: PyTree, numbers: Mapping[str, float]) -> PyTree:
    """One module's `"x0"` or `"params"` with other numbers, in containers of the same types."""

    def change(path: tuple[Any, ...], leaf: Any) -> Any:
        if not is_numbers(leaf):
            return leaf
        old = np.asarray(leaf)
        names = _entries(_name(root, path), old.shape)
        new = np.reshape(list(map(numbers.get, names, old.ravel())), old.shape)
        if np.array_equal(new, old):
            return leaf
        if isinstance(leaf, list | tuple):
            return type(leaf)(new.tolist())
        return new if new.ndim else new.item()

    return jax.tree.map_with_path(change, tree, is_leaf=is_numbers)
