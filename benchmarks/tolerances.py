"""Drawn systems with known solutions, solved to a tolerance."""

from typing import NamedTuple

import numpy as np

import twt

from .linear_boxes import Exactly, ring, spread
from .switching import sampled_loop, thermostat, thermostat_outputs

KINDS = ("smooth", "stiff", "thermostat", "smooth", "stiff", "sampled")


class Trial(NamedTuple):
    kind: str
    tolerance: float
    error: float  # the true one
    solution: twt.Solution


def error_of(solution: twt.Solution, exactly: Exactly) -> float:
    """In `verify`'s measure."""
    return max(
        float(np.linalg.norm(solution[name] - y) / np.linalg.norm(y - y.mean() if np.ptp(y) else y))
        for name, y in exactly(np.asarray(solution.ts)).items()
    )


def steps_of(solution: twt.Solution) -> int:
    return sum(each["steps"] for each in (solution.work or {}).values())


def problem(seed: int) -> tuple[twt.System, twt.Grid, Exactly]:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind in ("smooth", "stiff"):
        return ring(rng, kind == "stiff")
    grid = twt.Grid(spread(rng, 1, 6), int(spread(rng, 15, 300)))
    if kind == "thermostat":
        return thermostat(str(rng.choice(["nearest", "linear"]))), grid, thermostat_outputs
    system, exactly = sampled_loop(spread(rng, 0.02, 0.4))
    return system, grid, lambda ts: {"plant.y": exactly(ts)}


def trial(seed: int) -> Trial:
    system, grid, exactly = problem(seed)
    tolerance = 10.0 ** -(2 + seed % 5)
    solution = twt.solve(system, grid, tolerance=tolerance, throw=False)
    return Trial(KINDS[seed % len(KINDS)], tolerance, error_of(solution, exactly), solution)


def best_fixed_grid(
    system: twt.System, end: float, exactly: Exactly, tolerance: float, steps: int = 4
) -> twt.Solution:
    """The solve on the coarsest even grid, to within 5%, that meets the tolerance."""

    def solved(steps: int) -> tuple[twt.Solution, float]:
        solver = twt.Anderson(rtol=min(1e-6, tolerance / 10), memory=20)
        found = twt.solve(system, twt.Grid(end, steps), solver=solver, throw=False)
        return found, error_of(found, exactly)

    while not (best := solved(steps))[1] <= tolerance:
        steps *= 2
    too_few = steps // 2
    while steps > max(1.05 * too_few, too_few + 1):
        if (found := solved(middle := (steps + too_few) // 2))[1] <= tolerance:
            best, steps = found, middle
        else:
            too_few = middle
    return best[0]
