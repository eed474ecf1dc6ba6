"""Whether the grid sees all of the forcing."""

import numpy as np

from .._evidence.boxes.sources import between_samples
from .._evidence.context import CheckContext
from .._evidence.coupled.solves import outputs
from .._evidence.norms import percent, ratio
from .._evidence.reference.horizon import distance
from .._evidence.reference.solution import (
    reference_solution,
    reference_with_sampled_forcing,
    truncate,
)
from .._finding import Measurement, NotApplicable

_BLAMED = 0.5  # of the error, from which on the sampling of the forcing is its main cause
_UNSEEN = 0.25  # of a source's range, beyond both samples; a resolved peak is far less


def forcing(context: CheckContext) -> Measurement:
    """No pulse or oscillation between the samples puts the result outside the case's tolerance."""
    return _in_the_equation(context) if context.has_equations else _in_the_sources(context)


def _in_the_equation(context: CheckContext) -> Measurement:
    reference, tolerance = reference_solution(context), context.waveform_tolerance
    rough, grid = reference.roughness, context.grid
    if not rough.size.any():
        return Measurement(0.0, tolerance)
    ys, worst = outputs(context), int(rough.size.argmax())
    start = grid.t0 + worst * grid.dt
    where = (
        f"in {np.count_nonzero(rough.size)} of {grid.steps} steps, most of all at t = "
        f"{rough.time[worst]:.6g}, between the samples at {start:.6g} and {start + grid.dt:.6g}"
    )
    harmless = Measurement(0.0, tolerance, note=f"It changes faster than the step {where}.")
    error = distance(context, ys, reference.ys)
    before = truncate(1 + int(np.flatnonzero(rough.size)[0]), ys)
    if error <= tolerance or distance(context, before, reference.ys) > _BLAMED * error:
        return harmless
    effect = max(
        distance(context, reference_with_sampled_forcing(context, midpoint=each).ys, reference.ys)
        for each in (False, True)
    )
    if effect < min(tolerance, _BLAMED * error):
        return harmless
    message = f"The grid misses the forcing {where}. The solve is off by {percent(error)}."
    return Measurement(error, tolerance, message, data={"time": rough.time[worst]})


def _in_the_sources(context: CheckContext) -> Measurement:
    grid, found, sampled = context.grid, [], context.host.coupling.drives(context.host.ts)
    for name, values in between_samples(context).items():
        ends = np.stack([sampled[name][:-1], sampled[name][1:]])[..., None]
        unseen = np.abs(values - values.clip(ends.min(0), ends.max(0)))
        area = ratio(unseen.sum(), np.abs(values - values.mean()).sum())
        height = float(ratio(unseen.max(), np.ptp(values)) * (area > context.case.tolerance))
        time = grid.t0 + grid.dt * (unseen.argmax() + 0.5) / values.shape[1]
        message = (
            f"The grid misses the source of {name!r}: near t = {time:.4g} it swings "
            f"{percent(height)} of its range beyond the samples on either side."
        )
        found.append(Measurement(height, _UNSEEN, message))
    if not found:
        raise NotApplicable("No input is wired to a signal or a function of time.")
    return max(found, key=lambda each: each.value)
