"""Converting what users write to arrays, and casting them."""

import contextlib
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, PyTree

from .host_array import HostArray, as_given

_Convert = Callable[[Any, str], Any]  # gets a value and what messages call it


def is_number_list(value: Any) -> bool:
    """Whether `value` is a list, possibly nested, that spells an array."""
    if not isinstance(value, list) or not value:
        return False
    scalars = (
        _is_numeric(leaf) and not getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(value)
    )
    return all(scalars) and all(
        isinstance(item, list | tuple) or _is_numeric(item) for item in value
    )


def _is_numeric(value: Any) -> bool:
    return isinstance(value, numbers.Number) or eqx.is_array(value) or _is_foreign_array(value)


def refuse_units(value: Any, name: str) -> None:
    """Converting a pint or astropy quantity to an array would drop its units without a word."""
    for leaf in jax.tree.leaves(value):
        # pint has `units`, astropy `unit`, and a pandas column of either has them in its dtype.
        for owner in (leaf, getattr(leaf, "dtype", None)):
            if any(hasattr(type(owner), attribute) for attribute in ("units", "unit")):
                raise ValueError(
                    f"`{name}` has units, which twt does not track: {leaf!r:.80}. Convert all "
                    "values to one system of units and pass plain numbers, as with pint's "
                    "`value.m_as(unit)`."
                )


def as_array(value: Any, name: str) -> Array:
    """A strongly typed array, so that `1.0` and `np.float64(1)` compile the same program."""
    value = as_given(value)
    with _reading_numbers(value, name):
        array = jnp.asarray(np.asarray(value) if _is_foreign_array(value) else value)
    return array.astype(array.dtype) if array.weak_type else array


def as_host_array(value: Any, name: str) -> Any:
    """A `HostArray`, unless JAX has `value` already. Nobody else may hold `value`."""
    if isinstance(value, HostArray):
        return value
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return as_array(value, name)
    with _reading_numbers(value, name):
        array = np.asarray(value)
        if not jnp.issubdtype(array.dtype, jnp.number) and array.dtype != bool:
            raise TypeError(f"{array.dtype} is no type of number.")
    return HostArray.of(value, array)


@contextlib.contextmanager
def _reading_numbers(value: Any, name: str) -> Iterator[None]:
    refuse_units(value, name)
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a number or a rectangular array of numbers, got {value!r:.80}."
        ) from error


def _is_foreign_array(value: Any) -> bool:
    """Such as a pandas Series."""
    return hasattr(type(value), "__array__") and not eqx.is_array(value)


def as_floats(value: Any, name: str, convert: _Convert = as_array) -> Any:
    array = convert(value, name)
    refuse_complex(array, name)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def as_real(value: Any, dtype: DTypeLike, name: str) -> Array:
    """What a user's function returned, in the dtype of the solve."""
    refuse_units(value, name)
    refuse_complex(value, name)
    return jnp.asarray(value, dtype)


def refuse_complex(value: Any, name: str) -> None:
    """A cast would drop the imaginary part."""
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"`{name}` must be real, got complex numbers. Split each complex quantity into its "
            "real and imaginary parts, as two real ones."
        )


def plain_floats(value: Any, name: str) -> np.ndarray | None:
    """`value` as a new array of floats, or `None` if it holds anything but numbers."""
    refuse_units(value, name)
    refuse_complex(value, name)
    try:
        is_time = np.asarray(value).dtype.kind in "mM"  # which would convert to nanoseconds
        return None if is_time else np.array(value, float)
    except (TypeError, ValueError):
        return None


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Cast the floating-point leaves to the real `dtype`, and complex ones to its precision."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return leaf.astype(
            np.promote_types(dtype, np.complex64) if np.iscomplexobj(leaf) else dtype
        )

    return jax.tree.map(convert, tree)


def nonzero(value: Any) -> Any:
    """A divisor: `value`, with 1 in place of 0."""
    return value + (value == 0) if namespace(value) is np else jnp.where(value == 0, 1, value)


def namespace(array: Any) -> Any:
    """NumPy for its own arrays, so that work on the host compiles nothing."""
    return np if isinstance(array, (np.ndarray, np.generic)) else jnp


def numbers_to_arrays(tree: PyTree, name: str, to_array: _Convert = as_array) -> PyTree:
    """Make an array of every number, list of numbers and foreign array. A `bool` stays one."""

    def convert(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, bool | np.bool_):
            return bool(leaf)
        if is_number_list(leaf) or _is_numeric(leaf):
            return to_array(leaf, name + jax.tree_util.keystr(path))
        refuse_units(leaf, name + jax.tree_util.keystr(path))
        return leaf

    return jax.tree.map_with_path(convert, tree, is_leaf=is_number_list)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]
