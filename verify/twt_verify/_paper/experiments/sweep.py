"""Table 2: coupled oscillators across stiffness and coupling, with learned operators."""

import twt

from ..._evidence.measures import relative_error
from .measures import Data, Record, outcome
from .oscillators import ALL_CELLS, FEW_CELLS, GRID, SURROGATES, Cells, Network, learned_solution

FULL, QUICK = ALL_CELLS, FEW_CELLS


def run(plan: Cells) -> Data:
    return {
        form: [measure(network, surrogate) for network in plan.networks()]
        for form, surrogate in SURROGATES.items()
    }


def measure(network: Network, surrogate: str) -> Record:
    reference = twt.integrate(network.system, GRID).ys
    uncoupled = learned_solution(network._replace(coupling=0.0), surrogate)
    return (
        network._asdict()
        | outcome(learned_solution(network, surrogate), reference)
        | {"feedforward": relative_error(uncoupled.ys, reference)}
    )
