"""The reference without an equation: the same system on other grids.

Halved steps give a limit, which a grid with other samples must confirm. If it does not, or if
something switches, ever finer grids of that kind give the reference.
"""

import math
from typing import Any

import numpy as np

import twt

from ..._finding import Skip
from ..context import CheckContext, cached
from .exchanges import can_refine, coarser_levels
from .extrapolation import ORDER_SLACK, Estimate, declared_order, extrapolate
from .off_grid import (
    OffGrid,
    at_the_cases_samples,
    off_grid,
    off_grids,
    samples_at_switches,
    shared_stride,
    undecided,
)
from .sensitivity import is_chaotic
from .solves import NEGLIGIBLE, Waveforms, refined, solved, with_less_inner_error
from .sources import abrupt_steps
from .steps import switches

_MOST_HALVINGS = 4
_CONFIRMED = 0.1, 0.25  # of the tolerance, or of the error: how far the other grid may be off
_FINE_ENOUGH = 6  # the least refinement of a grid that serves as the reference
_WITNESSES = 3  # grids with other samples that a pass needs, where that many fit
_CAUTION = 1.5  # on the error of that grid, as first order predicts it from the coarser ones
_FALLING = 0.7  # of the change that an error would give which moves alike with each halving
_SURE = 2  # the factor by which a failing error exceeds its doubt, before finer grids are spared


@cached
def estimate(context: CheckContext) -> Estimate:
    if context.host.learned:
        raise Skip("A surrogate works at one step only.")
    if solved(context).failure:
        raise Skip("The solve fails, so it has no error to measure.")
    if not (can_refine(context, 2) and can_refine(context, 4)):
        return extrapolate(context, coarser_levels(context), is_from_coarser=True)
    found = _from_finer_grids(context)
    return found._replace(is_chaotic=_is_chaotic(context, found))


def final_states(context: CheckContext) -> list[Any]:
    """By type, those of the finest solve and of the one before. Coarser exchanges give none."""
    if (found := estimate(context)).is_from_coarser:
        return [None, None]
    solves = [refined(context, 2), refined(context, 4)]
    solves += [each for each in found.off_grids if each.refinement > 4]
    return [context.modules.by_type(each.solution.x1) for each in solves[:-3:-1]]


def _from_finer_grids(context: CheckContext) -> Estimate:
    if (stride := shared_stride(context)) is None:
        return _from_halvings(context)
    if abrupt_steps(context):
        return _from_off_grids(context, off_grids(context, stride))
    if not switches(context) and (found := _confirmed(context, stride)):
        return found
    if on_samples := samples_at_switches(context):
        stride = math.gcd(stride, *on_samples)
        if found := _confirmed(context, stride):
            return found
    return _from_off_grids(context, off_grids(context, stride))


def _is_chaotic(context: CheckContext, found: Estimate) -> bool:
    """A switch amplifies a tiny change too, so only a smooth system can be told to be."""
    worst = found.ports[0]
    if worst.error <= context.case.tolerance or switches(context):
        return False
    is_steady = found.is_resolved and abs(worst.order - declared_order(context)) <= ORDER_SLACK
    return not is_steady and is_chaotic(context, worst.key, worst.output)


def halved(context: CheckContext, halvings: int) -> list[Waveforms]:
    """The solves with up to so many halvings of the step."""
    levels = [with_less_inner_error(context) or solved(context).ys]
    for refinement in (2 << n for n in range(halvings)):
        if (finer := refined(context, refinement)).failure:
            raise Skip(f"With {refinement} times the steps: {finer.failure}")
        levels.append(finer.ys)
    return levels


def _from_halvings(context: CheckContext) -> Estimate:
    found = extrapolate(context, halved(context, 2))
    for halvings in range(3, _MOST_HALVINGS + 1):
        if all(port.settled for port in found.ports) or not can_refine(context, 2**halvings):
            break
        try:
            found = extrapolate(context, halved(context, halvings))
        except Skip as failure:
            return found._replace(failure=str(failure))
    return found


def _confirmed(context: CheckContext, stride: int) -> Estimate | None:
    """The estimate from halved steps, if it predicts the solve on a grid with other samples."""
    if (other := off_grid(context, off_grids(context, stride)[0])).failure:
        raise Skip(other.failure)
    if not _checked(context, extrapolate(context, halved(context, 2)), other):
        return None
    found = _from_halvings(context)
    found = _checked(context, found, other)
    # A switch that is on the samples never moves, and need not.
    if found and switches(context):
        return found._replace(ports=[port._replace(settled=True) for port in found.ports])
    return found


def _checked(context: CheckContext, found: Estimate, other: OffGrid) -> Estimate | None:
    expected = {key: y.copy() for key, y in found.reference.items()}
    twice = refined(context, 2).ys
    for port in found.ports:
        share = (2 / other.refinement) ** (port.order if port.order > 1 else 1)
        y = expected[port.key][..., port.output]
        y += share * (twice[port.key][..., port.output] - y)
    seen = at_the_cases_samples(context, other, expected)
    doubts = found.distances(seen, expected)
    allowed = max(_CONFIRMED[0] * context.case.tolerance, _CONFIRMED[1] * found.ports[0].error)
    if not doubts.max() <= allowed:
        return None
    rival = {key: y + seen[key] - expected[key] for key, y in found.reference.items()}
    return found._replace(
        ports=[port._replace(doubt=float(d)) for port, d in zip(found.ports, doubts, strict=True)],
        rivals=[rival, *found.rivals[-1:]],
        off_grids=(other,),
    )


def _from_off_grids(context: CheckContext, grids: list[twt.Grid]) -> Estimate:
    levels = halved(context, 2)
    start = extrapolate(context, levels)._replace(is_resolved=False)
    solves: dict[float, Waveforms] = dict(zip((1, 2, 4), levels, strict=True))
    found = start._replace(ports=[port._replace(settled=False) for port in start.ports])
    for grid in grids:
        if (other := off_grid(context, grid)).failure:
            return found._replace(failure=other.failure)
        solves[other.refinement] = at_the_cases_samples(context, other, levels[-1])
        others = (*found.off_grids, other)
        if other.refinement < _FINE_ENOUGH:
            found = found._replace(off_grids=others)
            continue
        found = _against_the_finest(context, start, solves, other)._replace(off_grids=others)
        if _needs_no_finer_grid(context, found):
            break
    if found.off_grids[-1].refinement < _FINE_ENOUGH:
        return found._replace(failure="No finer grid fits in memory, so check a shorter horizon.")
    return found


def _needs_no_finer_grid(context: CheckContext, found: Estimate) -> bool:
    # Halved grids share the case's luck, and one more grid may have the same.
    is_witnessed = len(found.off_grids) >= _WITNESSES
    if context.case.quantities:
        return is_witnessed
    worst, tolerance = found.ports[0], context.case.tolerance
    passes = is_witnessed and all(port.passes(tolerance) for port in found.ports)
    fails = worst.error - worst.doubt > tolerance and _SURE * worst.doubt <= worst.error
    return passes or fails or _is_chaotic(context, found)


def _against_the_finest(
    context: CheckContext, start: Estimate, solves: dict[float, Waveforms], other: OffGrid
) -> Estimate:
    """`solves` are by refinement. A misplaced jump costs in proportion to the step, at worst."""
    *coarser, finest = sorted(solves)
    found, given = start._replace(reference=solves[finest]), solved(context).ys
    apart, steps = np.stack([found.distances(solves[n]) for n in coarser]), np.c_[coarser]
    doubts = _CAUTION * (steps * apart).max(0) / finest
    doubts = np.maximum(doubts, found.distances(undecided(context, other, solves[finest])))
    rates = apart / np.log(finest / steps)
    falls = rates[-1] <= _FALLING * rates[:-1].max(0)
    settled = falls | (apart[-1] <= NEGLIGIBLE * context.case.tolerance)
    ports = [
        port._replace(error=error, doubt=doubt, settled=is_settled, changes=[*port.changes, last])
        for port, error, doubt, is_settled, last in zip(
            found.ports,
            *(each.tolist() for each in (found.distances(given), doubts, settled, apart[-1])),
            strict=True,
        )
    ]
    return found._replace(
        ports=sorted(ports, key=lambda port: -port.error), rivals=[solves[n] for n in coarser[1:]]
    )
