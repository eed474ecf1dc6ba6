"""Numbers that JAX has not converted yet.

Converting them starts its backend and, unless `jax_enable_x64` is set, rounds them to float32.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class HostArray(np.ndarray):
    """A read-only NumPy array that also answers to what JAX's arrays can do, such as `.at`.

    Attributes:
        given: What it was made from. An array that is computed from it has none.
    """

    given: Any = None

    @classmethod
    def of(cls, given: Any, array: np.ndarray) -> "HostArray":
        """Nobody else may hold either argument."""
        made = array.view(cls)
        made.given, made.flags.writeable = given, False
        return made

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(f"An array has no attribute {name!r}.")
        return getattr(jnp.asarray(self), name)

    def __getitem__(self, index: Any) -> Any:
        in_jax = any(isinstance(part, jax.Array) for part in jax.tree.leaves(index))
        return jnp.asarray(self)[index] if in_jax else super().__getitem__(index)

    def __reduce__(self) -> tuple[Any, ...]:
        is_a_view = self.given is not None and self.given is self.base
        return HostArray.of, (self.given, self.given if is_a_view else np.array(self))

    def __deepcopy__(self, memo: Any) -> "HostArray":
        return self if is_frozen(self) else self.copy()


def is_frozen(value: Any) -> bool:
    return isinstance(value, HostArray) and not value.flags.writeable


def as_given(value: Any) -> Any:
    """What a `HostArray` was made from, or else `value`."""
    return value.given if isinstance(value, HostArray) and value.given is not None else value


def to_jax(tree: Any) -> Any:
    """`tree`, with JAX's arrays in place of each `HostArray`."""
    if not any(isinstance(leaf, HostArray) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, HostArray) else a, tree)
