"""Signals and functions of time, where they jump or pulse between samples.

Halving the step need not move the place at which the samples put an edge, or find a pulse. So the
finer solves of the reference get samples that have the source's own integral.
"""

import numpy as np

import twt
from twt.internal import with_drives

from .._context import CheckContext, cached

_PER_STEP, _MOST_SAMPLES = (64, 32), 2_000_000  # multiples of twice the finest refinement
_ABRUPT = 0.3  # of its range within a step, in one move; a smooth source moves by a sixteenth
_STILL = 1e-9  # of its whole range


@cached
def between_samples(context: CheckContext) -> dict[str, np.ndarray]:
    """Each source in the middle of many equal parts of each step, `(steps, parts)`."""
    grid = context.grid
    parts = _PER_STEP[_PER_STEP[0] * grid.steps > _MOST_SAMPLES]
    ts = grid.t0 + grid.dt * (np.arange(parts * grid.steps) + 0.5) / parts
    return {k: v.reshape(-1, parts) for k, v in context.host.coupling.drives(ts).items()}


@cached
def abrupt_steps(context: CheckContext) -> dict[str, np.ndarray]:
    """By input, which steps hold a jump or a pulse of its source, if any do."""
    found = {}
    for name, values in between_samples(context).items():
        moves = np.abs(np.diff(values)).max(1)
        abrupt = (moves > _ABRUPT * np.ptp(values, axis=1)) & (moves > _STILL * np.ptp(values))
        if abrupt.any():
            found[name] = abrupt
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
        halves = values.reshape(2 * refinement * grid.steps, -1).mean(1)
        missed = (halves - samples.repeat(2)[1:-1]).reshape(grid.steps, -1) / 2 * abrupt[:, None]
        inner = missed[:, 1:-1:2] + missed[:, 2::2]
        inner[:, 0] += missed[:, 0]
        inner[:, -1] += missed[:, -1]
        added = np.append(np.pad(inner, ((0, 0), (1, 0))), 0)
        low, high = min(values.min(), samples.min()), max(values.max(), samples.max())
        signals[name] = twt.Signal(ts, (samples + added).clip(low, high))
    return with_drives(system, signals)
