"""Converting what users write to arrays, and casting them."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, PyTree


def is_number_list(value: Any) -> bool:
    """Whether `value` is a list, possibly nested, that spells an array."""
    if not isinstance(value, list) or not value:
        return False
    return all(np.ndim(leaf) == 0 and _is_numeric(leaf) for leaf in jax.tree.leaves(value)) and all(
        isinstance(item, list | tuple) or _is_numeric(item) for item in value
    )


def _is_numeric(value: Any) -> bool:
    return isinstance(value, numbers.Number) or eqx.is_array(value)


def as_array(value: Any, name: str) -> Array:
    """A strongly typed array, so that `1.0` and `np.float64(1)` compile the same program."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a number or a rectangular array of numbers, got {value!r:.80}."
        ) from error
    return array.astype(array.dtype) if array.weak_type else array


def as_floats(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if jnp.iscomplexobj(array):
        raise ValueError(
            f"`{name}` must be real, got {array.dtype}. Split it into real and imaginary parts."
        )
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def numbers_to_arrays(tree: PyTree, name: str) -> PyTree:
    def convert(path: Any, leaf: Any) -> Any:
        if is_number_list(leaf) or _is_numeric(leaf):
            return as_array(leaf, name + jax.tree_util.keystr(path))
        return leaf

    return jax.tree.map_with_path(convert, tree, is_leaf=is_number_list)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Cast the floating-point leaves."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def nonzero(value: Array) -> Array:
    """A divisor: `value`, with 1 in place of 0."""
    return jnp.where(value == 0, 1, value)
