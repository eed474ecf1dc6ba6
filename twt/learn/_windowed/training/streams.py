import enum

import jax
from jaxtyping import PRNGKeyArray


class Stream(enum.IntEnum):
    """Independent random numbers for each purpose, so that no held-out system is trained on."""

    WEIGHTS = 0
    DATA = 1
    PENALTY = 2
    HELD_OUT = 3
    FIXED_POINTS = 4


def key_for(stream: Stream, seed: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), int(stream))
