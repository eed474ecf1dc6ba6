"""Which input a step sees between two samples."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

ORDERS = {"start": 1, "end": 1, "linear": 2, "cubic": 4}


def check_convention(convention: Any, name: str = "convention") -> str:
    if not isinstance(convention, str) or convention not in ORDERS:
        raise ValueError(f"`{name}` must be one of {list(ORDERS)}, got {convention!r}.")
    return convention


def step_polynomials(
    us: Float[Array, "steps+1 inputs"], convention: str
) -> tuple[Float[Array, "steps inputs"], ...]:
    """Each step's input as backward differences at the step's end, for `input_at`.

    The cubic through `us[n - 2 : n + 2]` looks back, since a centred one amplifies round-off until
    Picard stalls. Only a window's first two steps read ahead, and a short window drops in degree.
    """
    if convention == "start":
        return (us[:-1],)
    differences = [us]
    for _ in range(min(ORDERS[convention], len(us)) - 1):
        differences.append(jnp.diff(differences[-1], axis=0))
    # The first steps continue the first full stencil, whose highest difference is constant.
    terms = []
    for degree, known in reversed(list(enumerate(differences))):
        for step in reversed(range(degree - 1)):
            earlier = known[:1] - terms[0][step + 1] if terms else known[:1]
            known = jnp.concatenate([earlier, known])
        terms.insert(0, known if degree else known[1:])
    return tuple(terms)


def input_at(terms: tuple[Float[Array, " inputs"], ...], theta: ArrayLike) -> Array:
    """Newton's backward formula, at the fraction `theta` of one step."""
    u, weight = terms[0], 1.0
    for degree, term in enumerate(terms[1:], 1):
        weight = weight * (theta + degree - 2) / degree
        u = u + weight * term
    return u
