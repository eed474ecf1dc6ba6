from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree


def convert_closure(fn: Callable[[PyTree], Any], x: PyTree) -> Callable[[PyTree], Any]:
    """`fn` for arguments like `x`, as a pytree whose leaves are all that it closes over."""
    arrays, rest = eqx.partition(eqx.filter_closure_convert(lambda x: fn(x), x), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def call(leaves: list[Array], x: PyTree) -> Any:
        return eqx.combine(structure.unflatten(leaves), rest)(x)

    # Twice, since from JAX 0.12 the first jaxpr keeps those values, and would leak them to caches.
    return eqx.Partial(eqx.filter_closure_convert(call, leaves, x), leaves)
