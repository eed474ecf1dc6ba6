"""The input between two samples, as each convention interpolates it."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._model.conventions import CONVENTION_ORDERS

_SHORT_WINDOW = 17  # samples, up to which a dense stencil takes a tenth off a large gradient


def in_half_steps(ts: Array, us: Array) -> tuple[Array, Array]:
    """The times and inputs on which `"start"` does what `"nearest"` does on `ts` and `us`."""
    doubled = jnp.repeat(ts, 2)
    return (doubled[:-1] + doubled[1:]) / 2, jnp.repeat(us, 2, axis=0)[1:]


def differences(samples: tuple[Array, ...]) -> tuple[Array, ...]:
    """`y, ∇y, ∇²y, …` at the latest of `samples`, which come latest first."""
    changes = tuple(later - earlier for later, earlier in itertools.pairwise(samples))
    return (samples[0], *differences(changes)) if changes else samples


def stencils(
    us: Float[Array, "points inputs"], convention: str
) -> tuple[Float[Array, "points inputs"], ...]:
    """The samples read by the step that ends at each point, latest first. Row 0 is all `us[0]`.

    The cubic through `us[n - 2 : n + 2]` looks back, since a centred one amplifies round-off until
    Picard stalls. Before the window's start it continues the first full stencil, so only the first
    two steps read ahead. A short window drops in degree.
    """
    width = min(CONVENTION_ORDERS[convention], len(us))
    first = tuple(us[n : n + 1] for n in range(width))
    lagged = [us]
    for _ in range(max(1, width - 1)):
        lagged.append(_concatenate(us[:1], first[0], lagged[-1][1:-1]))
        first = (sum(differences(first)[1:], first[0]), *first[:-1])  # one sample earlier
    return (lagged[1],) if convention == "start" else tuple(lagged[:width])


def _concatenate(*parts: Float[Array, "_ inputs"]) -> Float[Array, "points inputs"]:
    # Under `vmap`, `jnp.concatenate` would transpose every part to put the modules first.
    ends = list(itertools.accumulate(map(len, parts)))
    zero = jnp.zeros((), parts[0].dtype)
    first, *rest = (
        jax.lax.pad(part, zero, [(end - len(part), ends[-1] - end, 0), (0, 0, 0)])
        for part, end in zip(parts, ends, strict=True)
    )
    return sum(rest, first)


def _midpoint_weights(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples that each step's cubic reads and their weights, both as `(lags, points)`."""
    ends, width = np.arange(points), min(CONVENTION_ORDERS["cubic"], points)
    latest = np.where(ends > 0, np.maximum(ends, width - 1), 0)
    units: Any = np.tile(np.eye(width)[..., None], points)
    weights: Any = input_at(differences(tuple(units)), 0.5 + ends - latest)
    return np.maximum(latest - np.arange(width)[:, None], 0), weights


@jax.custom_jvp
def cubic_midpoints(us: Float[Array, "points inputs"]) -> Float[Array, "points inputs"]:
    """The cubics of `stencils`, each in the middle of its step.

    Weighting picked rows takes a fifth off a large solve. Its transpose is a slow scatter, so
    derivatives go another way.
    """
    rows, weights = _midpoint_weights(len(us))
    terms = (us[r] * w[:, None].astype(us.dtype) for r, w in zip(rows, weights, strict=True))
    return functools.reduce(jnp.add, terms)


def _tangent_midpoints(dus: Array, *_: Array) -> Array:
    if len(dus) > _SHORT_WINDOW:
        return input_at(differences(stencils(dus, "cubic")), 0.5)
    rows, weights = _midpoint_weights(len(dus))
    matrix = (weights[..., None] * np.eye(len(dus))[rows]).sum(0)
    return jnp.matmul(matrix.astype(dus.dtype), dus, precision="highest")


cubic_midpoints.defjvps(_tangent_midpoints)


def step_polynomials(
    us: Float[Array, "steps+1 inputs"], convention: str
) -> tuple[Float[Array, "steps inputs"], ...]:
    """Each step's input as backward differences at the step's end, for `input_at`."""
    return differences(tuple(samples[1:] for samples in stencils(us, convention)))


def input_at(terms: tuple[Float[Array, " inputs"], ...], theta: ArrayLike) -> Array:
    """Newton's backward formula, at the fraction `theta` of one step."""
    u, weight = terms[0], 1.0
    for degree, term in enumerate(terms[1:], 1):
        weight = weight * (theta + degree - 2) / degree
        u = u + weight * term
    return u
