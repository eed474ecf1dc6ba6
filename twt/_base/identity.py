"""Objects that cannot be hashed, as the non-array arguments of a compiled function must be."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree


class ByIdentity:
    """Stands for `wrapped`, and equals only another wrapper of the very same object."""

    def __init__(self, wrapped: Any) -> None:
        self.wrapped = wrapped

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.wrapped(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # as `copy` and `pickle` ask before `wrapped` is set
            raise AttributeError(name)
        return getattr(self.wrapped, name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.wrapped is self.wrapped

    def __hash__(self) -> int:
        return id(self.wrapped)

    def __repr__(self) -> str:
        return repr(self.wrapped)


def hashable(tree: PyTree) -> PyTree:
    """`tree`, with each leaf that is neither an array nor hashable wrapped in `ByIdentity`."""
    if not any(map(_is_unhashable, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: ByIdentity(leaf) if _is_unhashable(leaf) else leaf, tree)


def _is_unhashable(leaf: Any) -> bool:
    try:
        hash(None if eqx.is_array(leaf) else leaf)
    except TypeError:
        return True
    return False
