"""Matrix products at the full precision of their dtype."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])


def full_precision(fn: F) -> F:
    """Decorate a function on whose products a fixed point depends.

    NVIDIA GPUs otherwise round the factors of a float32 product to ten bits (TF32), which stalls
    the residual near 1e-3.
    """

    @functools.wraps(fn)
    def precisely(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return precisely  # pyright: ignore[reportReturnType]
