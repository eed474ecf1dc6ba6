"""A solve to a tolerance, and other solves that do not share its controller's assumptions."""

import contextlib
import copy
import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import twt
from twt.internal import Modules, Plan, Runner, conclude, fits, on_the_host, to_tolerance

from .._case import Case

Waveforms = dict[str, np.ndarray]

_MOST_WORKING_STEPS = 4096  # of the grid on which the modules are probed
_PASSES_AND_SWEEPS = 4  # about the simulated steps for each one of the last pass
_MOST_EVEN_STEPS = 2**15
_GROWTH = 2.5  # from one even grid to the next


class Outcome(NamedTuple):
    solution: twt.Solution
    ys: Waveforms
    failure: str  # what went wrong and the remedy, if it failed
    cause: str


def solve_adaptively(case: Case, tolerance: float, longest_step: float | None = None) -> Outcome:
    system, runner = case.system, Runner(None)
    with contextlib.suppress(Exception):  # so that a box which overwrites its state spoils nothing
        system = dataclasses.replace(system, x0=copy.deepcopy(system.x0))
    plan = Plan.of(system, case.grid, case.operator)
    found = conclude(to_tolerance(plan, tolerance, 1, runner, longest_step), runner)
    return Outcome(
        solution=found.solution,
        ys=Modules(system).by_type(found.solution.ys),
        failure=found.failure,
        cause=(found.stopped and found.stopped.cause) or "resolution",
    )


def own_steps(case: Case) -> list[float]:
    host = on_the_host(
        Plan.of(case.system, case.grid, case.operator), None, None, steps_must_fit=False
    )
    with host.session(), warnings.catch_warnings(action="ignore"):
        return [member.step for member in host.members.values() if member.step]


def even_grids(case: Case, steps: list[float], least: float) -> Iterator[twt.Grid]:
    """Ever finer ones of at least `least` steps, which hold the case's samples and fit `steps`."""
    grid, wanted = case.grid, max(1, math.ceil(least / case.grid.steps))
    for parts in range(wanted, max(_MOST_EVEN_STEPS // grid.steps, 8) + 1):
        finer = twt.Grid(grid.t1, parts * grid.steps, grid.t0)
        if parts >= wanted and all(fits(finer, step) for step in steps):
            wanted = math.floor(_GROWTH * parts) + 1
            yield finer


def needed_steps(solution: twt.Solution) -> float:
    """About those of an even grid that resolves every module."""
    most = max((each["steps"] for each in (solution.work or {}).values()), default=0)
    return min(most / _PASSES_AND_SWEEPS, _MOST_WORKING_STEPS)


def working_case(case: Case, outcome: Outcome | Exception) -> Case | None:
    """The case on a grid that suits probes of its modules, if any fits their steps."""
    least = 0 if isinstance(outcome, Exception) else needed_steps(outcome.solution)
    with contextlib.suppress(Exception):  # the solve has met that error too, and reports it
        steps = own_steps(case)
        for grid in itertools.chain(even_grids(case, steps, least), even_grids(case, steps, 0)):
            return dataclasses.replace(case, grid=grid, adaptive=False)
    return None
