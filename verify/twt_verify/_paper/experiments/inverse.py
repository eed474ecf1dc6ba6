"""Recovering the weights of a six-oscillator ring from RK4 data, through the learned solve."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import minimize

import twt

from ..._evidence.measures import relative_error
from .measures import CAPPED_NEWTON, Data, Record
from .oscillators import GRID, MLP, WHOLE, WINDOWED
from .ring import on_ring

_MODULES = 6
_TRUE_WEIGHTS = (0.05, 0.15)  # around Table 4's weak coupling
_FIRST_GUESS = 0.02
_BOUNDS = (0.0, 0.2)
# Over the whole horizon at once, phases slip by full turns and the misfit has false minima.
_HORIZONS = (7.5, 15.0, 30.0)
_EVALUATIONS = 30  # for each horizon
# In a short window, one sweep gains two digits at these weights.
_ADJOINTS = {"implicit": twt.ImplicitAdjoint(), "unrolled": twt.UnrolledAdjoint(8)}


class Plan(NamedTuple):
    """Each arm is a surrogate and an adjoint."""

    arms: tuple[tuple[str, str], ...]
    systems: int


QUICK = Plan(((WINDOWED, "implicit"), (WINDOWED, "unrolled")), systems=1)
FULL = Plan(((MLP, "implicit"), *QUICK.arms, (WHOLE, "implicit")), systems=10)


def run(plan: Plan) -> Data:
    return {"fits": [recover(*arm, seed) for arm in plan.arms for seed in range(plan.systems)]}


def recover(surrogate: str, adjoint: str, seed: int) -> Record:
    oscillators = twt.systems.van_der_pol(_MODULES, seed=seed)
    reference = np.random.default_rng([seed, 1]).uniform(*_TRUE_WEIGHTS, _MODULES)
    observed = twt.integrate(on_ring(oscillators, jnp.asarray(reference)), GRID).ys
    # Within the bounds, only the single network can be past Picard's boundary.
    solver = CAPPED_NEWTON if surrogate == MLP else twt.Picard()
    problem = oscillators, observed, twt.systems.surrogate(surrogate), solver, _ADJOINTS[adjoint]

    def misfit(weights: np.ndarray, horizon: float) -> tuple[float, np.ndarray]:
        value, gradient = _misfit(jnp.asarray(weights), jnp.asarray(horizon), *problem)
        return float(value), np.asarray(gradient)

    start = weights = np.full(_MODULES, _FIRST_GUESS)
    for horizon in _HORIZONS:
        bounds, options = [_BOUNDS] * _MODULES, {"maxfun": _EVALUATIONS}
        weights = minimize(misfit, weights, (horizon,), jac=True, bounds=bounds, options=options).x
    return {
        "surrogate": surrogate,
        "adjoint": adjoint,
        "seed": seed,
        "weights": weights,
        "error_before": relative_error(start, reference),
        "error": relative_error(weights, reference),
        "output_before": math.sqrt(misfit(start, GRID.t1)[0]),
        "output": math.sqrt(misfit(weights, GRID.t1)[0]),
    }


@eqx.filter_jit
@eqx.filter_value_and_grad
def _misfit(
    weights: Array,
    horizon: Array,
    oscillators: twt.System,
    observed: Array,
    operator: twt.AbstractOperator,
    solver: Any,
    adjoint: Any,
) -> Array:
    """The squared relative error up to `horizon`, or NaN if the solve fails."""
    system = on_ring(oscillators, weights)
    solution = twt.solve(system, GRID, operator, solver=solver, adjoint=adjoint, throw=False)
    seen = (solution.ts <= horizon)[:, None]
    value = jnp.sum(seen * (solution.ys - observed) ** 2) / jnp.sum(seen * observed**2)
    return jnp.where(solution.successful, value, jnp.nan)
