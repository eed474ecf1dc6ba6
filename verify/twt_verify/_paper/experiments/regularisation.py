"""Small whole-trajectory surrogates, trained with and without a penalty on their Jacobian."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

import twt
from twt.learn import Recipe, Surrogate

from .measures import CAPPED_NEWTON, Data, Record, outcome

_GRID = twt.Grid(t1=10.0, steps=100)
_RECIPE = Recipe(
    window=_GRID.steps,
    basis=twt.Chebyshev(32),
    ranges={
        "params.mu": (1.0, 1.0),
        "params.k": (0.5, 1.5),
        "x0[:, 0]": (-2.0, 2.0),
        "x0[:, 1]": (-1.0, 1.0),
        "coupling.k": (0.0, 2.0),
    },
    buffered=0.0,
    width=32,
    blocks=3,
    batch=256,
    reuse=8,
    penalty_start=0.25,
)
_PENALTIES: dict[str, dict[str, Any]] = {
    "none": {},
    "probe": {"penalty": "probe", "penalty_weight": 0.1},
    "power": {"penalty": "power", "penalty_weight": 0.1, "penalty_bound": 0.5},
}
_COUPLINGS = (0.5, 1.0, 1.5, 2.0)


class Plan(NamedTuple):
    """Each arm is a penalty and a number of optimiser steps."""

    arms: tuple[tuple[str, int], ...]
    seeds: int
    systems: int


FULL = Plan((("none", 400), ("none", 2000), ("probe", 2000), ("power", 2000)), seeds=4, systems=3)
QUICK = Plan((("none", 200), ("none", 600), ("probe", 600), ("power", 600)), seeds=1, systems=1)


def run(plan: Plan) -> Data:
    cases = [(*arm, seed) for arm in plan.arms for seed in range(plan.seeds)]
    trained = [train(*case) for case in cases]
    systems = [
        (coupling, twt.systems.van_der_pol(coupling=coupling, seed=seed))
        for coupling in _COUPLINGS
        for seed in range(plan.systems)
    ]
    data: Data = {"surrogates": [], "solves": []}
    for (penalty, steps, seed), surrogate in zip(cases, trained, strict=True):
        case = {"penalty": penalty, "steps": steps, "seed": seed}
        # Every surrogate's weights in the first one's shell, so that the solves compile once.
        operator = eqx.tree_at(lambda shell: shell.model, trained[0], surrogate.model)
        data["surrogates"].append(
            case
            | {"held_out": surrogate.held_out.median}
            | norms(operator, [s for _, s in systems])
        )
        data["solves"] += [case | {"coupling": k} | compose(operator, s) for k, s in systems]
    return data


def train(penalty: str, steps: int, seed: int) -> Surrogate:
    recipe = dataclasses.replace(_RECIPE, steps=steps, seed=seed, **_PENALTIES[penalty])
    return twt.learn.train(twt.systems.van_der_pol(), _GRID, recipe, progress=False)


def norms(operator: Surrogate, systems: list[twt.System]) -> Record:
    """Of `∂S/∂u` between Chebyshev coefficients, under the true drives: means over modules."""
    jacobians = np.concatenate(
        [_jacobians(operator, system, twt.integrate(system, _GRID).ys) for system in systems]
    )
    return {
        "frobenius": np.linalg.norm(jacobians, axis=(1, 2)).mean(),
        "rho": np.abs(np.linalg.eigvals(jacobians)).max(axis=1).mean(),
    }


@eqx.filter_jit
def _jacobians(operator: Surrogate, system: twt.System, ys: Array) -> Array:
    ts = _GRID.ts()

    def one(x0: Array, k: Array, us: Array) -> Array:
        def respond(coefficients: Array) -> Array:
            params = system.params | {"k": k}
            return operator(system.dynamics, ts, x0, coefficients[:, None], params)[0][:, 0]

        return jax.jacfwd(respond)(operator.basis.encode(us[:, 0]))

    return jax.vmap(one)(
        system.x0, system.params["k"], jax.vmap(system.coupling, (0, 1), 1)(ts, ys)
    )


def compose(operator: Surrogate, system: twt.System) -> Record:
    """Newton's outcome, and whether Picard converges too."""
    newton, picard = (
        twt.solve(system, _GRID, operator, solver=solver, throw=False)
        for solver in (CAPPED_NEWTON, twt.Picard())
    )
    return outcome(newton, twt.integrate(system, _GRID).ys) | {"picard": bool(picard.successful)}
