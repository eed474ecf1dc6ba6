"""Table 4: the implicit gradient against unrolling, a Neumann series and finite differences."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import twt

from ..._evidence.measures import planned_bytes, relative_error
from .measures import CAPPED_NEWTON, Data, Record, effort
from .oscillators import GRID, MLP
from .ring import on_ring

_WEAK = 0.1
_WEIGHTS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_CLEARLY_PAST = 1.1  # a radius at which 160 sweeps grow an error by four million
_DIFFERENCED = 6  # weights, each of which costs two solves
_STEP = 1e-5  # balances the truncation error against the solver's tolerance of 1e-10


class Plan(NamedTuple):
    rings: tuple[int, ...]
    depths: tuple[int, ...]


FULL = Plan(rings=(6, 50), depths=(2, 10, 40, 160))
QUICK = Plan(rings=(6,), depths=(2, 160))


def run(plan: Plan) -> Data:
    shallow, deep, small = plan.depths[0], plan.depths[-1], plan.rings[0]
    strong = past_the_boundary(small, deep)
    return {
        "inside": [compare(modules, _WEAK, deep) for modules in plan.rings],
        "past": [] if strong is None else [compare(small, strong, deep)],
        "memory": [
            {"modules": modules, "adjoint": adjoint, "depth": depth}
            | {"bytes": memory(modules, adjoint, depth)}
            for modules in plan.rings
            for adjoint, depths in (("unrolled", plan.depths), ("implicit", (shallow, deep)))
            for depth in depths
        ],
    }


def compare(modules: int, weight: float, depth: int) -> Record:
    """Each other gradient of the mean square output, against the implicit one."""
    weights = np.full(modules, weight)
    (_, solution), implicit = _evaluate("implicit", depth, weights)
    unrolled = _evaluate("unrolled", depth, weights)[1]
    neumann = _evaluate("neumann", depth, weights, solution.ys)[1]

    def objective(weights: np.ndarray) -> float:
        (value, nearby), _ = _evaluate("implicit", depth, weights, solution.ys)
        return float(value) if nearby.successful else math.nan

    perturbations = _STEP * np.eye(modules)[:_DIFFERENCED]
    differences = [
        (objective(weights + h) - objective(weights - h)) / (2 * _STEP) for h in perturbations
    ]
    lengths = jnp.linalg.norm(implicit) * jnp.linalg.norm(unrolled)
    return effort(solution) | {
        "modules": modules,
        "weight": weight,
        "rho": _radius(weights, solution),
        "cosine": float(implicit @ unrolled / lengths),
        "unrolled": relative_error(unrolled, implicit),
        "neumann": relative_error(neumann, implicit),
        "differences": relative_error(implicit[:_DIFFERENCED], np.array(differences)),
    }


def past_the_boundary(modules: int, depth: int) -> float | None:
    """The first of `_WEIGHTS` at which Newton finds a fixed point that repels Picard."""
    for weight in _WEIGHTS:
        weights = np.full(modules, weight)
        if _radius(weights, _evaluate("implicit", depth, weights)[0][1]) > _CLEARLY_PAST:
            return weight
    return None


def memory(modules: int, adjoint: str, depth: int) -> int:
    """The bytes that the compiler sets aside for one gradient, the network's weights included."""
    return planned_bytes(_compiled(modules, adjoint, depth))


def _ring(weights: Any) -> twt.System:
    return on_ring(twt.systems.van_der_pol(len(weights)), jnp.asarray(weights))


def _radius(weights: np.ndarray, solution: twt.Solution) -> float:
    if not solution.successful:
        return math.nan
    return twt.spectrum(_ring(weights), GRID, twt.systems.surrogate(MLP), at=solution.ys).rho


def _zero_waveforms(modules: int) -> np.ndarray:
    return np.zeros((modules, GRID.steps + 1, 1))


def _evaluate(adjoint: str, depth: int, weights: np.ndarray, guess: Any = None) -> Any:
    guess = _zero_waveforms(len(weights)) if guess is None else guess
    return _compiled(len(weights), adjoint, depth)(weights, twt.systems.surrogate(MLP), guess)


@functools.cache
def _compiled(modules: int, adjoint: str, depth: int) -> Any:
    """`(weights, operator, guess) -> ((objective, solution), gradient)`."""
    options = {
        "implicit": {"solver": dataclasses.replace(CAPPED_NEWTON, max_steps=depth)},
        "unrolled": {"adjoint": twt.UnrolledAdjoint(depth)},
        "neumann": {"solver": CAPPED_NEWTON, "adjoint": twt.NeumannAdjoint(depth)},
    }[adjoint]

    def objective(weights: Array, operator: twt.AbstractOperator, guess: Array) -> Any:
        solution = twt.solve(_ring(weights), GRID, operator, guess=guess, throw=False, **options)
        return jnp.mean(solution.ys**2), solution

    gradient = jax.jit(jax.value_and_grad(objective, has_aux=True))
    arguments = np.zeros(modules), twt.systems.surrogate(MLP), _zero_waveforms(modules)
    return gradient.lower(*arguments).compile()
