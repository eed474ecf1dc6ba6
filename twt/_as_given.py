"""What a constructor was given, before JAX converted it.

Unless `jax_enable_x64` is set, that rounds to float32. A solve with black boxes needs all digits.
"""

import weakref
from typing import Any

import jax

from ._arrays import is_traced

# By the id of a living object. In a field, the value would become part of the pytree.
_arguments: dict[int, Any] = {}


def remember(instance: Any, argument: Any) -> None:
    if not any(map(is_traced, jax.tree.leaves(argument))):
        _arguments[id(instance)] = argument
        weakref.finalize(instance, _arguments.pop, id(instance), None)


def as_given(instance: Any, converted: Any) -> Any:
    """The argument that `instance` was made from, or `converted` for a copy of it."""
    return _arguments.get(id(instance), converted)
