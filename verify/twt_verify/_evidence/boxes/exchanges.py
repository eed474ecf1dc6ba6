"""Solves with coarser exchanges, for a system whose modules cannot take shorter steps.

Each has a multiple of the grid's step, and treats that many of a module's own steps as one. So all
are one scheme at several step sizes, whose limit is that of ever shorter steps.
"""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import numpy as np

import twt
from twt.internal import Boxes, fits, subdivided, whole_steps

from ..._finding import Skip
from ..context import CheckContext, cached
from ..norms import channel_norm, ratio
from .solves import Solved, Waveforms, solve_variant
from .steps import is_discrete, is_sampled, own_steps

_FACTORS = (2, 4, 3, 5, 6, 7, 8)  # of which the first two that fit are used
_MOST_REFINEMENT = 64  # of the grid, to find room for those between a controller's samples
_FEWEST_TICKS = 8  # in a step of a finer grid, for the module to act as one with any step
_FEWEST_EXCHANGES = 3  # in the coarsest solve
_ORDERS = np.linspace(-2, 6, 161)  # among which an observed one is sought


class _Ladder(NamedTuple):
    grid: twt.Grid  # of the finest solve
    factors: list[int]  # of the coarser ones; none if the exchanges are exact


def can_refine(context: CheckContext, refinement: int) -> bool:
    grid = context.grid
    finer = twt.Grid(grid.t1, refinement * grid.steps, grid.t0)

    def allows(key: str, step: float) -> bool:
        if is_sampled(context, key):
            return fits(finer, step)
        return whole_steps(finer.dt, step) >= _FEWEST_TICKS

    members = context.host.members
    return all(members[key].step and allows(key, step) for key, step in own_steps(context).items())


def longest_step(context: CheckContext) -> tuple[str, float] | None:
    """The type whose own step limits the accuracy most, and that step."""
    steps = [each for each in own_steps(context).items() if not is_sampled(context, each[0])]
    return max(steps, key=lambda each: each[1], default=None)


def _is_nested(first: float, second: float) -> bool:
    return bool(whole_steps(first, second) or whole_steps(second, first))


def _is_exact(context: CheckContext, spacing: float) -> bool:
    """Whether all that is exchanged is sampled or held at the very times of the exchanges."""
    host, steps = context.host, own_steps(context)
    if host.coupling.links is None or host.delays or steps.keys() != host.members.keys():
        return False
    plants = {key for key in steps if not is_sampled(context, key)}
    if not all(whole_steps(spacing, steps[key]) for key in plants):
        return False
    if any(name.partition(".")[0] in plants for name in host.coupling.drives(host.ts[:1])):
        return False
    wires = [(key, link.key) for (key, _), links in host.coupling.links.items() for link in links]
    sampled = [key for wire in wires for key in wire if key not in plants]
    held = not any(set(wire) <= plants for wire in wires)
    return held and all(whole_steps(steps[key], spacing) for key in sampled)


@cached
def _ladder(context: CheckContext) -> _Ladder:
    grid, steps = context.grid, own_steps(context)
    usual, longest = grid.dt, max(steps.values())
    if not all(_is_nested(usual, step) for step in steps.values()):
        usual = longest * max(1, math.floor(usual / longest))
    spacings = [usual / n for n in range(1, _MOST_REFINEMENT + 1)]
    spacings = [each for each in spacings if all(_is_nested(each, s) for s in steps.values())]
    for spacing in (each for each in spacings if _is_exact(context, each)):
        return _Ladder(_covering(context, spacing, []), [])

    # No exchange may skip a controller's sample, unless the case's own grid skips very many.
    periods = {key: step for key, step in steps.items() if is_sampled(context, key)}
    own = (longest_step(context) or ("", 0.0))[1]

    def factors(spacing: float) -> list[int]:
        def fits_period(exchange: float, period: float) -> bool:
            is_fast = _MOST_REFINEMENT * period < _FACTORS[1] * usual
            return _is_nested(period, exchange) if is_fast else whole_steps(period, exchange) > 0

        exchanges = {n: n * max(spacing, own) for n in _FACTORS}
        found = [
            n for n, h in exchanges.items() if all(fits_period(h, p) for p in periods.values())
        ]
        return sorted(found[:2])

    spacing = max(spacings, key=lambda each: len(factors(each)), default=None)
    if spacing is None or not factors(spacing):
        listed = ", ".join(f"{step:.6g} for {key!r}" for key, step in steps.items())
        raise Skip(
            f"The modules' own steps ({listed}) leave no room for the coarser exchanges from which "
            "the error is found. Make each controller's period 2 or 4 times the other steps."
        )
    return _Ladder(_covering(context, spacing, factors(spacing)), factors(spacing))


def _covering(context: CheckContext, spacing: float, factors: list[int]) -> twt.Grid:
    """A grid that reaches the case's end, and ends on every module's step at each factor."""
    grid, span = context.grid, context.grid.t1 - context.grid.t0
    strides = {key: whole_steps(step, spacing) or 1 for key, step in own_steps(context).items()}
    scaled = [n for key, n in strides.items() if not is_sampled(context, key)]
    unit = math.lcm(math.lcm(*factors) * math.lcm(*scaled), *strides.values())
    count = whole_steps(span, spacing) or math.ceil(span / spacing)
    if factors and count < (fewest := _FEWEST_EXCHANGES * factors[-1] * max(scaled, default=1)):
        raise Skip(
            "A module takes only whole steps, so the error is found from coarser exchanges, and "
            "the grid is too short for those. Let it end at t = "
            f"{grid.t0 + fewest * spacing:.12g} or later, or use shorter steps."
        )
    count = unit * math.ceil(count / unit)
    end = grid.t1 if whole_steps(span, spacing) == count else grid.t0 + count * spacing
    return twt.Grid(end, count, grid.t0)


def exchanged(context: CheckContext, factor: int, members: Any = None) -> Solved:
    """The solve in which every module is run in its whole steps, with exchanges that much rarer."""
    (finest, factors), modules = _ladder(context), context.modules
    grid = twt.Grid(finest.t1, finest.steps // factor, finest.t0)
    dynamics = modules.by_type(context.system.dynamics)
    for key, step in own_steps(context).items():
        coarser = 1 if is_sampled(context, key) else factor
        dynamics[key] = cast(Boxes, context.host.members[key]).with_step(step, coarser)
    system = dataclasses.replace(context.system, dynamics=modules.as_given(dynamics))
    try:
        found = solve_variant(context, system, grid, members=members)
    except ValueError as error:  # as for a signal that ends with the case's grid
        found = Solved(solution=cast(Any, None), ys={}, failure=str(error))
    if found.failure and finest.t1 != context.grid.t1:
        raise Skip(
            f"To compare coarser exchanges, the solve must go on to t = {finest.t1:.12g}. "
            f"{found.failure} Or end the grid after a multiple of {math.lcm(*factors)} steps, of "
            "its own and of each module's."
        )
    if found.failure:
        raise Skip(f"With exchanges {factor} times as far apart: {found.failure}")
    return found


@cached
def coarser_levels(context: CheckContext) -> list[Waveforms]:
    """The solves with four times, twice and once the finest step, at the case's sample times."""
    factors, finest = _ladder(context).factors, exchanged(context, 1).ys
    coarser, levels = [exchanged(context, factor).ys for factor in factors], [{}, {}, {}]
    for key, ys in finest.items():
        held, changes = is_discrete(context, key), []
        for factor, solve in zip(factors, coarser, strict=True):
            # The change is smooth where the solution need not be, so it is what is interpolated.
            smooth = _finer(solve[key] - ys[:, ::factor], factor, False)
            changes.append(np.where(held, _finer(solve[key], factor, True) - ys, smooth))
        for level, change in zip(levels, [*_as_if_doubled(changes, factors)[::-1], 0], strict=True):
            level[key] = at_the_samples(context, key, ys + change)
    return levels


def _as_if_doubled(changes: list[np.ndarray], factors: list[int]) -> list[Any]:
    """The changes that factors of 2 and 4 would give, at the order that these show, or else 1."""
    if factors in ([], [2, 4]):
        return changes or [0, 0]
    order = np.ones(changes[0].shape[-1])
    if len(factors) == 2:
        orders = _ORDERS[_ORDERS.round(6) != 0, None]
        expected = (factors[1] ** orders - 1) / (factors[0] ** orders - 1)
        seen = ratio(channel_norm(changes[1]), channel_norm(changes[0]))
        order = orders[abs(expected - seen).argmin(0), 0]
    return [changes[0] * (n**order - 1) / (factors[0] ** order - 1) for n in (2, 4)]


def at_the_samples(context: CheckContext, key: str, ys: np.ndarray) -> np.ndarray:
    """From the grid of the finest exchanges to the case's."""
    finest, grid = _ladder(context).grid, context.grid
    if every := whole_steps(grid.dt, finest.dt):
        return ys[:, : every * grid.steps + 1 : every]
    from scipy.interpolate import CubicSpline  # slow to import, seldom needed

    places = np.arange(grid.steps + 1) * grid.dt / finest.dt
    smooth = CubicSpline(np.arange(finest.steps + 1), ys, axis=1)(places)
    return np.where(is_discrete(context, key), ys[:, places.round(6).astype(int)], smooth)


def _finer(ys: np.ndarray, factor: int, held: bool) -> np.ndarray:
    return np.stack([subdivided(y, factor, held) for y in ys])
