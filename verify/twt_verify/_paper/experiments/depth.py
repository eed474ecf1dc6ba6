"""Whether the work of a whole-trajectory solve grows with the steps, or with the horizon."""

from typing import Any, NamedTuple

from jaxtyping import Array

import twt

from .measures import Data, Record, effort
from .oscillators import GRID, SURROGATES, Network, learned_solution

_COUPLING = 0.5
_SOLVERS = {"Picard": twt.Picard(), "Newton": twt.Newton()}
_OSCILLATOR = twt.systems.van_der_pol().dynamics


class Plan(NamedTuple):
    steps: tuple[int, ...]
    seeds: int
    solvers: tuple[str, ...]


FULL = Plan(steps=(375, 750, 1500, 3000), seeds=5, solvers=("Picard", "Newton"))
QUICK = Plan(steps=(375, 1500), seeds=1, solvers=("Newton",))


def run(plan: Plan) -> Data:
    networks = [Network(1.0, _COUPLING, seed) for seed in range(plan.seeds)]
    cases = [(network, n, s) for s in plan.solvers for n in plan.steps for network in networks]
    return {
        "refined": [measure(network, GRID.t1, n, s) for network, n, s in cases],
        "lengthened": [measure(network, n * GRID.dt, n, s) for network, n, s in cases],
        "learned": [
            {"surrogate": name, "steps": GRID.steps}
            | network._asdict()
            | effort(learned_solution(network, name))
            for name in SURROGATES.values()
            for network in networks
        ],
    }


def measure(network: Network, horizon: float, steps: int, solver: str) -> Record:
    """Solve with the exact operator, since a learned one serves a single horizon."""
    given = network.system
    params = given.params | {"horizon": horizon}
    system = twt.System(_IN_UNIT_TIME, given.x0, params, given.coupling)
    grid, operator = twt.Grid(t1=1.0, steps=steps), twt.RK4("start")
    solution = twt.solve(system, grid, operator, solver=_SOLVERS[solver], window=steps, throw=False)
    case = {"solver": solver, "horizon": horizon, "steps": steps}
    return case | network._asdict() | effort(solution)


def _stretched(t: Array, x: Array, u: Array, p: dict[str, Any]) -> Array:
    return p["horizon"] * _OSCILLATOR.field(t, x, u, p)


# The horizon is a parameter, so that a new one compiles nothing.
_IN_UNIT_TIME = twt.Dynamics(_stretched, _OSCILLATOR.output)
