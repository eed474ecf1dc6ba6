"""Calling Python from a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree


def call_on_host(
    fn: Callable[[PyTree], Any], results: Any, arrays: PyTree, vmap_method: str = "sequential"
) -> Any:
    """`jax.pure_callback`, with copies for `fn`, and with 64-bit numbers passed as pairs of words.

    JAX's own thread does not see a `jax.enable_x64` context, and would round them to 32 bits.
    """
    leaves, structure = jax.tree.flatten(arrays)
    dtypes = [leaf.dtype for leaf in leaves]

    def on_words(words: list[Any]) -> list[np.ndarray]:
        arguments = [
            np.array(each).view(dtype)[..., 0] if _is_wide(dtype) else np.array(each)
            for each, dtype in zip(words, dtypes, strict=True)
        ]
        return [
            np.array(part, order="C")[..., None].view(np.uint32) if _is_wide(part.dtype) else part
            for part in fn(structure.unflatten(arguments))
        ]

    shapes = jax.eval_shape(lambda parts: list(map(_to_words, parts)), results)
    words = jax.pure_callback(
        on_words, shapes, list(map(_to_words, leaves)), vmap_method=vmap_method
    )
    return tuple(
        jax.lax.bitcast_convert_type(part, like.dtype)
        for part, like in zip(words, results, strict=True)
    )


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)


def _to_words(array: Array) -> Array:
    return jax.lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array
