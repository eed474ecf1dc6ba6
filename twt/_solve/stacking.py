"""The initial states and parameters of all modules of a type as arrays, as a network sees them."""

import numbers
import pickle
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.arrays import is_traced, refuse_complex, refuse_units
from .._model.parameters import (
    Shared,
    columns_of_table,
    is_per_module,
    is_shared,
    unwrap,
    value_as_given,
)


class Mixed:
    """Stands for values that are no numbers and differ between modules."""


def is_numbers(value: Any) -> bool:
    """Whether `value` is a number, or an array or a nested list of them."""
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return (
            bool(value)
            and all(map(is_numbers, value))
            and len({_array(each).shape for each in value}) == 1
        )
    if isinstance(value, numbers.Real) or is_traced(value):
        return True
    refuse_units(value if hasattr(type(value), "__array__") else None, "x0 or params")
    return hasattr(type(value), "__array__") and np.asarray(value).dtype.kind in "biufc"


def _array(value: Any) -> Any:
    return (jnp if any(map(is_traced, jax.tree.leaves(value))) else np).asarray(value)


def stack(entries: list[Any]) -> PyTree:
    """One entry for each module, as a pytree whose arrays have a leading axis of modules."""

    def leaf(*values: Any) -> Any:
        if is_numbers(list(values)):
            refuse_complex(values, "x0 or params")
            return _array([_array(value) for value in values])
        return values[0] if all(_same(values[0], value) for value in values) else Mixed()

    trees = [jax.tree.flatten(entry, is_leaf=is_numbers) for entry in entries]
    if any(structure != trees[0][1] for _, structure in trees):
        return Mixed()
    return trees[0][1].unflatten(map(leaf, *(leaves for leaves, _ in trees)) if trees[0][0] else ())


def _same(first: Any, second: Any) -> bool:
    try:
        return first is second or pickle.dumps(first) == pickle.dumps(second)
    except Exception:  # an object that cannot be compared may differ
        return False


def _common(value: PyTree, modules: int) -> PyTree:
    def repeat(leaf: Any) -> Any:
        if not is_numbers(leaf):
            return leaf
        leaf = _array(leaf)
        return (jnp if is_traced(leaf) else np).broadcast_to(leaf, (modules, *leaf.shape))

    return jax.tree.map(repeat, value, is_leaf=is_numbers)


def stack_params_of_boxes(params: Any, modules: int) -> PyTree:
    """`stack(params_of_boxes(params))`, without taking an array apart."""
    params = columns_of_table(params)
    if isinstance(params, Shared):
        return _common(value_as_given(params), modules)
    if type(params) is dict:
        return {key: stack_params_of_boxes(value, modules) for key, value in params.items()}
    if isinstance(params, tuple):
        items = [stack_params_of_boxes(item, modules) for item in params]
        if hasattr(params, "_make"):
            return params._make(items)  # pyright: ignore[reportAttributeAccessIssue]
        if items and all(map(eqx.is_array, items)) and len({i.shape for i in items}) == 1:
            return _array(items).swapaxes(0, 1)
        return tuple(items)
    if isinstance(params, list) or getattr(params, "ndim", 0):
        whole = not isinstance(params, list) and is_numbers(params)
        return _array(params) if whole else stack(list(params))
    return _common(params, modules)


def stack_params_of_equations(params: PyTree, modules: int) -> PyTree:
    return jax.tree.map(
        lambda p: _array(p) if is_per_module(p) else _common(unwrap(p), modules),
        params,
        is_leaf=is_shared,
    )
