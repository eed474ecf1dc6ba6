"""Whether the coupled solve converges, and how far it is from its limit as the step shrinks."""

import math

import numpy as np

from ..._evidence.boxes.extrapolation import ORDER_SLACK, declared_order
from ..._evidence.boxes.refinement import estimate, halved
from ..._evidence.boxes.solves import solved
from ..._evidence.boxes.sources import abrupt_steps, between_samples
from ..._evidence.boxes.steps import switches
from ..._evidence.context import CheckContext
from ..._evidence.norms import percent, ratio
from ..._finding import Measurement, NotApplicable
from ..convergence import cause_of, sampled_history
from .advice import LOOSE, name_of

_UNSEEN = 0.25  # of a source's range, beyond both samples; a resolved peak is far less


def forcing(context: CheckContext) -> Measurement:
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


def order(context: CheckContext) -> Measurement:
    worst, declared = estimate(context).ports[0], declared_order(context)
    if abrupt_steps(context):
        raise NotApplicable(
            "A source jumps or pulses between samples, so the error has no steady order."
        )
    if switches(context):
        raise NotApplicable("A discrete output jumps, so the error has no steady order.")
    if not estimate(context).is_resolved:
        raise NotApplicable("The grid misses what lies between its samples, so no order shows.")
    if estimate(context).is_from_coarser:
        raise NotApplicable("A module takes only whole steps, so the step cannot shrink.")
    if math.isnan(worst.order) or not all(worst.changes):
        raise NotApplicable("A shorter step changes next to nothing.")
    # Kinks and jumps lower the order of a sound system too, so it matters only if the error does.
    # Not the case's own solve, whose error may be the solver's or a module's.
    of_the_step = 2**declared * estimate(context).distances(halved(context, 1)[1])[0]
    matters = min(worst.error, of_the_step) > context.waveform_tolerance
    limit = declared - ORDER_SLACK if matters else -math.inf
    message = (
        f"As the step shrinks, {name_of(context, worst)} converges at order {worst.order:.2g}, "
        f"where the modules declare {declared}. {LOOSE}".strip()
    )
    steps = context.grid.dt / 2 ** np.arange(len(worst.changes))
    data = {"steps": steps, "errors": worst.changes, "declared": declared, "halving": True}
    note = f"The modules declare {declared}."
    return Measurement(worst.order, limit, message, note=note, at_least=True, data=data)


def converges(context: CheckContext) -> Measurement:
    found = solved(context)
    solution, data = found.solution, {"history": sampled_history(found.solution)}
    residual = float(solution.residual)
    if found.failure:
        value, cause = residual if residual > context.rtol else math.nan, cause_of(solution)
        return Measurement(value, context.rtol, found.failure, cause=cause, data=data)
    counts = {name: int(count) for name, count in solution.stats.items()}
    note = f"{counts['runs']} runs in {counts['windows']} windows." if "runs" in counts else ""
    # With `atol` a solve may stop at a residual above `rtol`.
    return Measurement(residual, max(context.rtol, residual), note=note, data=data)
