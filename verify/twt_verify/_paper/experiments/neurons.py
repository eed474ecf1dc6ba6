"""Table 5: a neuron with a recurrent synapse, after the pulse that drives it has ended."""

import math
from typing import NamedTuple

import numpy as np

import twt

from ..._evidence.measures import relative_error
from .measures import Data, Record, effort

_GRID = twt.Grid(t1=100.0, steps=1000)
_SUBSTEPS = 4  # RK4 is unstable on this grid without them
_INTERNAL = 1  # the module that is measured
_AFTER_PULSE = slice(400, None)  # from 40 ms


class Plan(NamedTuple):
    recurrences: tuple[float, ...]


FULL = QUICK = Plan(recurrences=(0.5, 1.0, 2.0, 3.0, 4.0, 5.0))


def run(plan: Plan) -> Data:
    return {"rows": [measure(recurrence) for recurrence in plan.recurrences]}


def measure(recurrence: float) -> Record:
    system = twt.systems.hodgkin_huxley(recurrence)
    reference = _activity(twt.integrate(system, _GRID, substeps=_SUBSTEPS))
    exact = twt.RK4(substeps=_SUBSTEPS)
    solutions = {
        "feedforward": _learned(twt.systems.hodgkin_huxley(0.0)),
        "learned": _learned(system),
        "exact": twt.solve(system, _GRID, exact, window=_GRID.steps, throw=False),
    }
    record = {"recurrence": recurrence, "true_activity": reference.mean()}
    for name, solution in solutions.items():
        found = _activity(solution)
        record |= {name: relative_error(found, reference), f"{name}_activity": found.mean()}
    return record | effort(solutions["learned"])


def _learned(system: twt.System) -> twt.Solution:
    operator = twt.systems.surrogate("hodgkin-huxley")
    return twt.solve(system, _GRID, operator, throw=False)


def _activity(solution: twt.Solution) -> np.ndarray:
    activity = np.asarray(solution.ys)[_INTERNAL, _AFTER_PULSE, 0]
    return activity if solution.successful else np.full_like(activity, math.nan)
