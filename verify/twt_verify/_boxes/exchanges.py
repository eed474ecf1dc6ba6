"""Solves with coarser exchanges, for a system whose modules cannot take shorter steps.

Each has twice or four times the grid's step, and treats that many of a module's own steps as one.
So all are one scheme at three step sizes, whose limit is that of ever shorter steps.
"""

import dataclasses
import math
from typing import Any, cast

import numpy as np
from scipy.interpolate import CubicSpline

import twt
from twt.internal import Boxes, fits, fitting_grid, subdivided, whole_steps

from .._context import CheckContext, cached
from .._finding import Skip
from .solves import Solved, Waveforms, solve_variant
from .steps import is_sampled, own_steps

FACTORS = 1, 2, 4
_FEWEST_TICKS = 8  # in a step of a finer grid, for the module to act as one with any step
_FEWEST_EXCHANGES = 3  # in the coarsest solve


def can_refine(context: CheckContext, refinement: int) -> bool:
    grid = context.grid
    finer = twt.Grid(grid.t1, refinement * grid.steps, grid.t0)
    return all(
        context.host.members[key].step
        and (
            fits(finer, step)
            if is_sampled(context, key)
            else whole_steps(finer.dt, step) >= _FEWEST_TICKS
        )
        for key, step in own_steps(context).items()
    )


def longest_step(context: CheckContext) -> tuple[str, float] | None:
    """The type whose own step limits the accuracy most, and that step."""
    steps = [each for each in own_steps(context).items() if not is_sampled(context, each[0])]
    return max(steps, key=lambda each: each[1], default=None)


@cached
def _common_grid(context: CheckContext) -> twt.Grid:
    """The case's grid, or one like it that fits every module's step, at each of `FACTORS`."""
    grid, steps = context.grid, own_steps(context)
    spacing, longest = grid.dt, max(steps.values())
    if not all(whole_steps(spacing, each) or whole_steps(each, spacing) for each in steps.values()):
        spacing = longest * max(1, math.floor(spacing / longest))
    unit = FACTORS[-1] * math.lcm(*(whole_steps(each, spacing) or 1 for each in steps.values()))
    count = whole_steps(grid.t1 - grid.t0, spacing) or math.ceil((grid.t1 - grid.t0) / spacing)
    if count < _FEWEST_EXCHANGES * unit:
        raise Skip(
            "A module takes only whole steps, so the error is found from coarser exchanges, and "
            f"the grid is too short for those. Let it end at t = "
            f"{grid.t0 + _FEWEST_EXCHANGES * unit * spacing:.12g} or later, or use shorter steps."
        )
    count = unit * math.ceil(count / unit)
    same_end = whole_steps(grid.t1 - grid.t0, spacing) == count
    return twt.Grid(grid.t1 if same_end else grid.t0 + count * spacing, count, grid.t0)


def exchanged(context: CheckContext, factor: int, members: Any = None) -> Solved:
    """The solve in which every module is run in its whole steps, with exchanges that much rarer."""
    common, modules = _common_grid(context), context.modules
    grid = twt.Grid(common.t1, common.steps // factor, common.t0)
    dynamics = modules.by_type(context.system.dynamics)
    for key, step in own_steps(context).items():
        coarser = 1 if is_sampled(context, key) else factor
        if not fits(grid, coarser * step):
            raise Skip(
                f"The own step of {key!r} does not fit the coarser exchanges from which the error "
                f"is found. Use a grid that has {FACTORS[-1]} steps in each of its, or the reverse."
            )
        dynamics[key] = cast(Boxes, context.host.members[key]).with_step(step, coarser)
    system = dataclasses.replace(context.system, dynamics=modules.as_given(dynamics))
    try:
        found = solve_variant(context, system, grid, members=members)
    except ValueError as error:  # as for a signal that ends with the case's grid
        found = Solved(solution=cast(Any, None), ys={}, failure=str(error))
    if found.failure and common.t1 != context.grid.t1:
        raise Skip(
            f"To compare coarser exchanges, the solve must go on to t = {common.t1:.12g}. "
            f"{found.failure} Or use a grid like {fitting_grid(context.grid, common.dt)} whose "
            f"number of steps, and of each module's own, is a multiple of {FACTORS[-1]}."
        )
    if found.failure:
        raise Skip(f"With exchanges {factor} times as far apart: {found.failure}")
    return found


@cached
def coarser_levels(context: CheckContext) -> list[Waveforms]:
    """The solves at `FACTORS`, the coarsest first, at the case's sample times."""
    solves, levels = [exchanged(context, factor).ys for factor in FACTORS], [{} for _ in FACTORS]
    for key, finest in solves[0].items():
        smooth = finest
        for n, factor in enumerate(FACTORS):
            own = solves[n][key]
            if n:  # the change is smooth where the solution need not be, so it is interpolated
                smooth = smooth + _finer(own - solves[n - 1][key][:, ::2], factor, False)
            level = np.where(_is_discrete(context, key), _finer(own, factor, True), smooth)
            levels[n][key] = at_the_samples(context, key, level)
    return levels[::-1]


def at_the_samples(context: CheckContext, key: str, ys: np.ndarray) -> np.ndarray:
    """From the grid of `exchanged` to the case's."""
    common, grid = _common_grid(context), context.grid
    if whole_steps(common.dt, grid.dt) == 1:
        return ys[:, : grid.steps + 1]
    places = np.arange(grid.steps + 1) * grid.dt / common.dt
    smooth = CubicSpline(np.arange(common.steps + 1), ys, axis=1)(places)
    return np.where(_is_discrete(context, key), ys[:, places.round(6).astype(int)], smooth)


def _is_discrete(context: CheckContext, key: str) -> np.ndarray:
    member = context.host.members[key]
    return np.isin(member.outputs, member.discrete)


def _finer(ys: np.ndarray, factor: int, held: bool) -> np.ndarray:
    return np.stack([subdivided(y, factor, held) for y in ys])
