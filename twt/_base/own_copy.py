"""Copies of what a caller may refill after building a system from it."""

import collections
import copy
import numbers
from typing import Any

import jax
import numpy as np

from .host_array import is_frozen

_DICTS = dict, collections.OrderedDict, collections.defaultdict


def own_copy(value: Any) -> Any:
    """`value`, with new arrays, dicts and lists. Any other object in it is the same one."""
    copies: dict[int, Any] = {}  # so that a table which many modules share is copied once

    def copied(part: Any) -> Any:
        if part is None or isinstance(part, float | int | str):
            return part
        if id(part) not in copies:
            copies[id(part)] = part, new(part)  # `part` too, or its id might be used again
        return copies[id(part)][1]

    def new(part: Any) -> Any:
        if _is_refillable(part):
            return copy.copy(part) if isinstance(part, np.ndarray) else part.copy()
        if type(part) in _DICTS:
            found = part.copy()
            found.update((key, copied(item)) for key, item in part.items())
            return found
        if type(part) in (list, tuple):
            return type(part)(map(copied, part))
        if isinstance(part, tuple) and hasattr(part, "_make"):
            return part._make(map(copied, part))  # pyright: ignore[reportAttributeAccessIssue]
        has_arrays = any(map(_is_refillable, jax.tree.leaves(part)))
        return jax.tree.map(copied, part) if has_arrays else part

    return copied(value)


def holds_numbers(value: Any) -> bool:
    if type(value) in _DICTS:  # whose keys JAX may not be able to sort
        return any(map(holds_numbers, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_numbers, value))
    leaves = jax.tree.leaves(value)
    return any(isinstance(leaf, numbers.Number) or _is_array(leaf) for leaf in leaves)


def _is_array(value: Any) -> bool:
    return hasattr(type(value), "__array__") or hasattr(type(value), "tocoo")


def _is_refillable(value: Any) -> bool:
    """An array of NumPy, SciPy or pandas. A mapped file is left, since it may not fit in memory."""
    is_left = isinstance(value, jax.Array | np.generic | np.memmap) or is_frozen(value)
    return _is_array(value) and hasattr(value, "copy") and not is_left
