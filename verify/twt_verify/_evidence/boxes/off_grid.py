"""Solves on grids that share almost no samples with the case's.

Halved grids keep all of its samples. So they may all alias a fast signal to the same slow one, or
all put a switch at the same wrong time.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

import twt
from twt.internal import whole_steps

from ..context import CheckContext, cached
from ..norms import channel_scale
from .solves import Waveforms, solve_variant, solved
from .sources import abrupt_steps, between_samples, samples_at_jumps, with_true_integrals
from .steps import is_discrete, is_sampled, own_steps

_FIRST, _FACTOR = math.sqrt(5), 3  # the first grid's refinement, far from any simple fraction
_LEAST_PRIME = 11  # so that at most one sample in 11 is shared
_MOST_REFINEMENT = 200
_MOST_VALUES = 20_000_000  # outputs × samples, of any grid but the first
_MOST_STEPS = 500_000  # of any but the first two
_EARLIER = 1e-7  # of the time since the start: far more than round-off, and far less than a step
_EQUAL = 1e-9  # of an output's peak
_MISPLACED = 2  # steps, by which a grid may put a switch off
_JUMP = 0.3  # of an output's range, in one step


class OffGrid(NamedTuple):
    refinement: float
    solution: twt.Solution
    ys: Waveforms  # at its own samples
    failure: str


def shared_stride(context: CheckContext) -> int | None:
    """The steps between the samples that any grid must keep, or `None` if no other grid fits."""
    grid, kept = context.grid, [context.grid.steps, *samples_at_jumps(context)]
    for key, step in own_steps(context).items():
        if not is_sampled(context, key) or not whole_steps(step, grid.dt):
            return None
        kept.append(whole_steps(step, grid.dt))
    return 1 if abrupt_steps(context) else math.gcd(*kept)


def off_grids(context: CheckContext, stride: int) -> list[twt.Grid]:
    """Ever finer grids, each with a prime number of steps in `stride` of the case's."""
    grid, outputs = context.grid, sum(y[:, 0].size for y in solved(context).ys.values())
    most = np.clip(_MOST_STEPS / grid.steps, _FACTOR**2, _MOST_REFINEMENT) * grid.steps
    most = min(most, _MOST_VALUES // outputs)
    least = max(_FIRST * stride, _LEAST_PRIME)
    counts = (next_prime(least * _FACTOR**n) * (grid.steps // stride) for n in itertools.count())
    chosen = [next(counts), *itertools.takewhile(lambda steps: steps <= most, counts)]
    return [twt.Grid(grid.t1, steps, grid.t0) for steps in chosen]


def next_prime(least: float) -> int:
    candidates = itertools.count(max(2, math.ceil(least)))
    return next(n for n in candidates if all(n % d for d in range(2, math.isqrt(n) + 1)))


@cached
def off_grid(context: CheckContext, grid: twt.Grid) -> OffGrid:
    refinement = grid.steps / context.grid.steps
    found = solve_variant(
        context, with_true_integrals(context, context.system, round(refinement)), grid
    )
    failure = found.failure and f"With {grid.steps:,} steps: {found.failure}"
    return OffGrid(refinement=refinement, solution=found.solution, ys=found.ys, failure=failure)


def samples_at_switches(context: CheckContext) -> list[int]:
    """The samples on which outputs jump exactly, unless another switches between samples.

    Such an output still has its last value an instant before each sample.
    """
    grid, found = context.grid, []
    if own_steps(context):
        return []
    shrunk = twt.Grid(grid.t1 - _EARLIER * (grid.t1 - grid.t0), grid.steps, grid.t0)
    if (earlier := solve_variant(context, context.system, shrunk)).failure:
        return []
    for key, ys in solved(context).ys.items():
        held = _are_equal(earlier.ys[key][:, 1:], ys[:, :-1])
        if (is_discrete(context, key) & ~held).any():
            return []
        found += (1 + np.flatnonzero(np.diff(ys[..., held], axis=1).any((0, 2)))).tolist()
    return found


def _are_equal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray((np.abs(first - second) <= _EQUAL * channel_scale(second)).all((0, 1)))


def at_the_cases_samples(context: CheckContext, other: OffGrid, expected: Waveforms) -> Waveforms:
    """Its outputs, interpolated. Where that is uncertain, they are the nearest to `expected`."""
    found, count = {}, next(iter(other.ys.values())).shape[1] - 1
    before, rest = np.divmod(count * np.arange(context.grid.steps + 1), context.grid.steps)
    first, between = (before - 1).clip(0, count - 3), rest > 0
    x = (before - first + rest / context.grid.steps)[:, None]
    for key, ys in other.ys.items():
        a, b, c, d = (ys[:, first + n] for n in range(4))
        third = (d - a) - 3 * (c - b)
        cubic = a + x * ((b - a) + (x - 1) / 2 * ((c - b) - (b - a) + (x - 2) / 3 * third))
        # A jump between the middle two samples gives a third difference of twice its height.
        smooth = cubic - np.abs(third) / 2, cubic + np.abs(third) / 2
        sides = np.sort([ys[:, before], ys[:, before + between]], axis=0)
        low, high = np.where(is_discrete(context, key) | ~between[:, None], sides, smooth)
        given = solved(context).ys[key]
        is_exact = _is_function_of_time(context, key, ys, expected[key])
        found[key] = np.where(is_exact, given, expected[key].clip(low, high))
    return found


def undecided(context: CheckContext, other: OffGrid, seen: Waveforms) -> Waveforms:
    """`seen`, but on the other side of each switch that this grid puts very near a sample."""
    found, steps = {}, context.grid.steps
    for key, ys in other.ys.items():
        count = ys.shape[1] - 1
        nearest = np.rint(np.arange(steps + 1) * count / steps).astype(int)
        early, late = (ys[:, (nearest + n).clip(0, count)] for n in (-_MISPLACED, _MISPLACED))
        is_open = is_discrete(context, key) & ~_is_function_of_time(context, key, ys, seen[key])
        is_open &= not (context.host.members[key].step and is_sampled(context, key))
        sides = np.where(np.abs(early - seen[key]) > np.abs(late - seen[key]), early, late)
        found[key] = np.where(is_open, sides, seen[key])
    return found


def _is_function_of_time(
    context: CheckContext, key: str, ys: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """Its samples are then right, even if they are too far apart to be interpolated."""
    host, given = context.host, solved(context).ys[key]
    links = [link for each in (host.coupling.links or {}).values() for link in each]
    is_fed = host.coupling.links is None or any(link.key == key for link in links)
    is_alone = not host.members[key].inputs or not (is_fed or _is_driven(context, key))
    at_the_end = np.abs(ys[:, -1] - given[:, -1]) <= _EQUAL * channel_scale(given)
    return is_alone & _are_equal(expected, given) & at_the_end.all(0)


def _is_driven(context: CheckContext, key: str) -> bool:
    sources = between_samples(context).items()
    return any(name.partition(".")[0] == key and np.ptp(values) for name, values in sources)


def jumping_output(context: CheckContext, other: OffGrid) -> tuple[str, float] | None:
    """An output that feeds a module and jumps on that grid, and the first time that it does."""
    for key, ys in other.ys.items():
        jumps = np.abs(np.diff(ys, axis=1)) > _JUMP * np.ptp(ys, axis=1, keepdims=True)
        still = np.median(np.abs(np.diff(ys, axis=1)), axis=(0, 1)) <= _EQUAL * channel_scale(ys)
        for n in np.flatnonzero(jumps.any((0, 1)) & still).tolist():
            if context.host.coupling.readers(key, n):
                time = other.solution.ts[jumps[..., n].any(0).argmax() + 1]
                return context.host.members[key].port(n), float(time)
    return None
