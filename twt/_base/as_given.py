"""What a constructor was given, before JAX converted it.

Unless `jax_enable_x64` is set, that rounds to float32. A solve with black boxes needs all digits.
"""

import weakref
from typing import Any

import equinox as eqx
import jax

from .arrays import is_traced

# By the id of a living object. In a field, the value would become part of the pytree. An array's
# entry follows it into a rebuilt pytree, and is gone where it has been replaced.
_arguments: dict[int, Any] = {}


def remember(converted: Any, argument: Any) -> None:
    """`argument` must be a copy that no caller holds."""
    if converted is not argument and not any(map(is_traced, jax.tree.leaves(argument))):
        _arguments[id(converted)] = argument
        weakref.finalize(converted, _arguments.pop, id(converted), None)


def as_given(converted: Any) -> Any:
    """The argument that `converted` was made from, or else itself."""
    return _arguments.get(id(converted), converted)


class RemembersArguments(eqx.Module):
    """Takes what is remembered of it and of its arrays along into a pickle or a deep copy."""

    def __getstate__(self) -> dict[str, Any]:
        parts = enumerate([self, *jax.tree.leaves(self)])
        given = {n: as_given(part) for n, part in parts if id(part) in _arguments}
        return vars(self) | {"_given": given}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        given = vars(self).pop("_given", {})
        parts = [self, *jax.tree.leaves(self)]
        for n, argument in given.items():
            remember(parts[n], argument)
