"""Table 3 and Figure 1: where Picard converges, as predicted and as observed."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

import twt

from . import sweep
from .measures import Data, Record
from .oscillators import ALL_CELLS, FEW_CELLS, GRID, MLP, WHOLE, Cells, Network, learned_solution

_PICARD = twt.Picard(max_steps=500)  # enough for a radius of 0.95
_NUDGE = 1e-6  # far above the tolerance, and far below where the sweep stops being linear
_BISECTIONS = 4  # of a gap of at most 0.5 in the coupling, which leaves it known to ±0.016


class Plan(NamedTuple):
    cells: Cells
    power_iterations: tuple[int, ...]


FULL = Plan(ALL_CELLS, power_iterations=(5, 10, 20, 30, 50, 100, 200))
QUICK = Plan(FEW_CELLS, power_iterations=(10, 200))


def run(plan: Plan) -> Data:
    cells = [measure(network) for network in plan.cells.networks()]
    lines = list(itertools.product(plan.cells.mus, range(plan.cells.seeds)))
    exact = Network(mu=1.0, coupling=1.0, seed=0)
    return {
        "cells": cells,
        "boundaries": [
            boundaries([cell for cell in cells if (cell["mu"], cell["seed"]) == line])
            for line in lines
        ],
        "isolated": [isolated_radius(mu, seed) for mu, seed in lines],
        "power": [power_estimate(exact, iterations) for iterations in plan.power_iterations],
        "exact": [exact_spectrum(exact)],
        "truncated": [truncated_radius(exact._replace(seed=n)) for n in range(plan.cells.seeds)],
    }


def measure(network: Network) -> Record:
    """Table 2's entry, `ρ(J_F)` there, and whether Picard converges from afar and from nearby."""
    solution, rho, returns = learned_solution(network, MLP), math.nan, False
    if solution.successful:
        found = twt.spectrum(network.system, GRID, twt.systems.surrogate(MLP), at=solution.ys)
        rho = found.rho if found.converged else math.nan
        returns = _picard_returns(network, np.asarray(solution.ys))
    picard = {"picard": _picard_converges(network), "picard_nearby": returns}
    return sweep.measure(network, MLP) | picard | {"rho": rho}


def boundaries(line: list[Record]) -> Record:
    """Three estimates of the critical coupling, from one system's cells in order of coupling."""
    network = Network(line[0]["mu"], 1.0, line[0]["seed"])
    isolated = twt.predict_boundary(network.system, GRID, twt.systems.surrogate(MLP))
    return {
        "mu": network.mu,
        "seed": network.seed,
        "rho": isolated.rho,
        "predicted": isolated.critical,
        "observed": _picard_boundary(network, line),
        "coupled": unit_crossing([(cell["coupling"], cell["rho"]) for cell in line]),
    }


def isolated_radius(mu: float, seed: int) -> Record:
    """The paper's measure of `ρ`, on the stack of multiple-shooting layers."""
    found = twt.predict_boundary(Network(mu, 1.0, seed).system, GRID, twt.systems.surrogate(WHOLE))
    return {"mu": mu, "seed": seed, "rho": found.rho}


def unit_crossing(radii: list[tuple[float, float]]) -> float:
    """The coupling at which `(coupling, ρ)` first reaches 1, by linear interpolation.

    If no known radius reaches 1, the last is taken to grow in proportion to the coupling.
    """
    known = [(0.0, 0.0), *(point for point in radii if math.isfinite(point[1]))]
    for (weak, below), (strong, above) in itertools.pairwise(known):
        if above >= 1:
            return float(np.interp(1, [below, above], [weak, strong]))
    coupling, rho = known[-1]
    return coupling / rho if rho else math.nan


def _picard_boundary(network: Network, line: list[Record]) -> float:
    """Bisect below the weakest coupling at which Picard failed. Infinite if it never did."""
    fails = min((cell["coupling"] for cell in line if not cell["picard"]), default=math.inf)
    if math.isinf(fails):
        return fails
    holds = max((cell["coupling"] for cell in line if cell["coupling"] < fails), default=0.0)
    for _ in range(_BISECTIONS):
        middle = (holds + fails) / 2
        converges = _picard_converges(network._replace(coupling=middle))
        holds, fails = (middle, fails) if converges else (holds, middle)
    return (holds + fails) / 2


def _picard(network: Network, guess: np.ndarray | None = None) -> twt.Solution:
    operator = twt.systems.surrogate(MLP)
    return twt.solve(network.system, GRID, operator, solver=_PICARD, guess=guess, throw=False)


def _picard_converges(network: Network) -> bool:
    return bool(_picard(network).successful)


def _picard_returns(network: Network, fixed: np.ndarray) -> bool:
    """Whether it comes back to this fixed point after a perturbation, and not to another."""
    rng = np.random.default_rng(network.seed)
    found = _picard(network, fixed + _NUDGE * rng.normal(size=fixed.shape))
    return bool(found.successful and abs(found.ys - fixed).max() < _NUDGE)


def power_estimate(network: Network, iterations: int) -> Record:
    """What a power iteration reads on the exact operator, on samples."""
    estimate = twt.predict_boundary(
        network.system, GRID, twt.RK4("start"), window=GRID.steps, iterations=iterations
    )
    return {"iterations": iterations, "rho": estimate.rho}


def exact_spectrum(network: Network) -> Record:
    reference = twt.integrate(network.system, GRID, convention="start").ys
    found = twt.spectrum(network.system, GRID, twt.RK4("start"), window=GRID.steps, at=reference)
    return {"rho": found.rho, "gain": found.gain, "causal": found.causal}


class _Truncated(twt.AbstractOperator):
    """RK4 between the paper's 256 coefficients, which is not causal."""

    convention, window, basis = "start", GRID.steps, twt.Chebyshev(256)

    def __call__(
        self, dynamics: twt.Dynamics, ts: Array, x0: Array, us: Array, params: Any
    ) -> tuple[Array, Array]:
        ys, x1 = twt.RK4(self.convention)(dynamics, ts, x0, self.basis.decode(us, len(ts)), params)
        return self.basis.encode(ys), x1


def truncated_radius(network: Network) -> Record:
    """The paper's measure of `ρ`, on the exact operator in the paper's basis."""
    found = twt.predict_boundary(network.system, GRID, _Truncated())
    return {"seed": network.seed, "rho": found.rho, "converged": found.converged}
