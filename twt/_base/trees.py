"""Arithmetic and other small operations on pytrees."""

import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def add(x: PyTree, factor: Array | float, y: PyTree) -> PyTree:
    """`x + factor * y`."""
    return jax.tree.map(lambda a, b: a + factor * b, x, y)


def subtract(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, x, y)


def multiply(x: PyTree, scale: PyTree) -> PyTree:
    return jax.tree.map(operator.mul, x, scale)


def divide(x: PyTree, scale: PyTree) -> PyTree:
    return jax.tree.map(operator.truediv, x, scale)


def times(factor: Array | float, x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: factor * leaf, x)


def select(condition: Array, x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), x, y)


def zeros_like(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, x)


def all_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def path_name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def without_derivatives(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def replaced(module: Any, **fields: Any) -> Any:
    """A copy of an Equinox module with other fields, static ones too. No `__init__` runs."""
    # Not copy.copy: Equinox's `__new__` keeps each instance alive until its `__init__` has run.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module) | fields)
    return changed
