"""Table 1: whole-trajectory waveform relaxation with the exact operator."""

import time
from typing import NamedTuple

import jax

import twt

from ..._evidence.measures import relative_error
from .measures import Data, Record, effort, outcome
from .oscillators import ALL_CELLS, FEW_CELLS, GRID, Cells, Network

_RTOL = 1e-12  # Table 1's residuals are of this order
_PICARD, _NEWTON = twt.Picard(rtol=_RTOL), twt.Newton(rtol=_RTOL)
_TIMINGS = 3


class Plan(NamedTuple):
    couplings: tuple[float, ...]
    newton_cells: Cells


FULL = Plan(ALL_CELLS.couplings, ALL_CELLS)
QUICK = Plan(ALL_CELLS.couplings, FEW_CELLS)


def run(plan: Plan) -> Data:
    networks = [Network(mu=1.0, coupling=coupling, seed=0) for coupling in plan.couplings]
    return {
        "rows": [compare_conventions(network) for network in networks],
        "cost": [
            {"solver": name, "coupling": networks[-1].coupling} | cost(networks[-1], solver)
            for name, solver in (("Picard", _PICARD), ("Newton", _NEWTON))
        ],
        "newton": [
            network._asdict() | outcome(_relax(network, "start", _NEWTON), _reference(network))
            for network in plan.newton_cells.networks()
        ],
    }


def compare_conventions(network: Network) -> Record:
    reference = _reference(network)
    return {
        "coupling": network.coupling,
        "feedforward": relative_error(_reference(network._replace(coupling=0.0)), reference),
        # At the default tolerance: under "end", amplified round-off can stall it above 1e-12.
        "mismatched": outcome(_relax(network, "end", twt.Picard()), reference)["error"],
    } | outcome(_relax(network, "start", _PICARD), reference)


def cost(network: Network, solver: twt.Picard | twt.Newton) -> Record:
    """The effort, and the least processor time of a few solves after compilation."""
    solution, seconds = jax.block_until_ready(_relax(network, "start", solver)), []
    for _ in range(_TIMINGS):
        start = time.process_time()
        jax.block_until_ready(_relax(network, "start", solver))
        seconds.append(time.process_time() - start)
    return effort(solution) | {"seconds": min(seconds)}


def _reference(network: Network) -> jax.Array:
    return twt.integrate(network.system, GRID, convention="start").ys


def _relax(network: Network, convention: str, solver: twt.Picard | twt.Newton) -> twt.Solution:
    operator = twt.RK4(convention)
    return twt.solve(network.system, GRID, operator, solver=solver, window=GRID.steps, throw=False)
