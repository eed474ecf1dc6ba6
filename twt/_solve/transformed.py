"""A solve with black boxes is a Python loop, which JAX cannot transform."""

from typing import Any

import jax
import numpy as np

from .._base.arrays import is_traced


def refusal() -> TypeError:
    return TypeError(
        "A solve with a black box cannot run under jax.jit, jax.grad or jax.vmap: a box is Python "
        "code that JAX cannot trace, and it has no derivatives. Call twt.solve outside the "
        "transformation. For a gradient, use finite differences, or solve with a surrogate of "
        "each box from twt.learn.train."
    )


def is_transformed(*arguments: Any) -> bool:
    under_jit = is_traced(jax.lax.stop_gradient(np.zeros(())))
    return under_jit or any(map(is_traced, jax.tree.leaves(arguments)))


def refuse_transformations(*arguments: Any) -> None:
    if is_transformed(*arguments):
        raise refusal()
