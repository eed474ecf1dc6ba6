"""Operators that work in a basis."""

from typing import Any

import jax
from jaxtyping import ArrayLike, Float

import twt

from .programs import jit_unoptimised


def is_exact_on_samples(operator: twt.AbstractOperator) -> bool:
    return not operator.learned and isinstance(operator.basis, twt.Samples)


@jit_unoptimised
def round_trip(basis: Any, ys: Float[ArrayLike, "modules points channels"]) -> Any:
    """What is left of the waveforms of one window after encoding and decoding them."""
    return jax.vmap(lambda y: basis.decode(basis.encode(y), len(y)))(ys)
