"""Signals and functions of time, where they jump or pulse between samples.

A finer grid need not move the place at which the samples put an edge, or find a pulse. So the
finer solves of the reference get samples that have the source's own integral.
"""

import numpy as np

import twt
from twt.internal import with_drives

from ..context import CheckContext, cached

# The parts of a step, up to so many steps. They are primes, so that no round frequency is aliased.
_PARTS = (251, 400), (67, 30_000), (31, np.inf)
_ABRUPT = 0.3  # of its range within a step, in one move; a smooth source moves by a sixteenth
_STILL = 1e-9  # of its whole range


@cached
def between_samples(context: CheckContext) -> dict[str, np.ndarray]:
    """Each source in the middle of many equal parts of each step, `(steps, parts)`."""
    grid = context.grid
    parts = next(parts for parts, most in _PARTS if grid.steps <= most)
    ts = grid.t0 + grid.dt * (np.arange(parts * grid.steps) + 0.5) / parts
    return {k: v.reshape(-1, parts) for k, v in context.host.coupling.drives(ts).items()}


def _is_abrupt(moves: np.ndarray, nearby: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (moves > _ABRUPT * np.ptp(nearby, axis=1)) & (moves > _STILL * np.ptp(values))


@cached
def abrupt_steps(context: CheckContext) -> dict[str, np.ndarray]:
    """By input, which steps hold a jump or a pulse of its source, if any do."""
    found = {
        name: _is_abrupt(np.abs(np.diff(values)).max(1), values, values)
        for name, values in between_samples(context).items()
    }
    return {name: abrupt for name, abrupt in found.items() if abrupt.any()}


def samples_at_jumps(context: CheckContext) -> list[int]:
    """The samples on which a source jumps."""
    found = []
    for values in between_samples(context).values():
        moves = np.abs(values[1:, 0] - values[:-1, -1])
        nearby = np.hstack([values[:-1], values[1:]])
        found += (1 + np.flatnonzero(_is_abrupt(moves, nearby, values))).tolist()
    return found


def with_true_integrals(context: CheckContext, system: twt.System, refinement: int) -> twt.System:
    """`system` for a finer grid. At the case's own samples, each source keeps its value."""
    grid, signals = context.grid, {}
    if not abrupt_steps(context):
        return system
    ts = np.linspace(grid.t0, grid.t1, refinement * grid.steps + 1)
    sampled = context.host.coupling.drives(ts)
    for name, abrupt in abrupt_steps(context).items():
        values, samples = between_samples(context)[name], sampled[name]
        # What each half of a fine step adds to the integral, beyond the nearest sample.
        halves = _means(values, 2 * refinement)
        missed = (halves - samples.repeat(2)[1:-1].reshape(halves.shape)) / 2 * abrupt[:, None]
        inner = missed[:, 1:-1:2] + missed[:, 2::2]
        inner[:, 0] += missed[:, 0]
        inner[:, -1] += missed[:, -1]
        added = np.append(np.pad(inner, ((0, 0), (1, 0))), 0)
        low, high = min(values.min(), samples.min()), max(values.max(), samples.max())
        signals[name] = twt.Signal(ts, (samples + added).clip(low, high))
    return with_drives(system, signals)


def _means(values: np.ndarray, count: int) -> np.ndarray:
    """The means over `count` equal pieces of each row."""
    parts = values.shape[1]
    edges = np.linspace(0, parts, count + 1)[:, None]
    overlaps = np.diff((edges - np.arange(parts)).clip(0, 1), axis=0)
    return values @ overlaps.T * count / parts
