"""Whether the coupled solve converges, and how far it is from its limit as the step shrinks."""

import math

import numpy as np

from ..._boxes.aliasing import aliasing
from ..._boxes.exchanges import longest_step
from ..._boxes.refinement import ORDER_SLACK, PortError, declared_order, estimate
from ..._boxes.solves import solved
from ..._boxes.sources import abrupt_steps, between_samples
from ..._boxes.steps import is_sampled, own_steps, switches
from ..._context import CheckContext
from ..._finding import Measurement, NotApplicable, Skip
from ..._norms import percent, ratio
from ..accuracy import excerpt
from ..convergence import cause_of, sampled_history
from .advice import LOOSE, cause_and_advice
from .declarations import undeclared_step
from .learned import corrected_error

_UNSEEN = 0.25  # of a source's range, beyond both samples; a resolved peak is far less

_OWN_ERROR = "This is the error of the coupling; the error inside a box is not measured."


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


def _name(context: CheckContext, port: PortError) -> str:
    member = context.host.members[port.key]
    return f"the output {member.outputs[port.output]!r} of module {member.name(port.module)}"


def order(context: CheckContext) -> Measurement:
    worst, declared = estimate(context).ports[0], declared_order(context)
    if abrupt_steps(context):
        raise Skip("A source jumps or pulses between samples, so the error has no steady order.")
    if switches(context):
        raise Skip("A discrete output jumps, so the error has no steady order.")
    if estimate(context).is_from_coarser:
        raise NotApplicable("A module takes only whole steps, so the step cannot shrink.")
    if math.isnan(worst.order) or not all(worst.changes):
        raise Skip("A shorter step changes next to nothing.")
    # Kinks and jumps lower the order of a sound system too, so it matters only if the error does.
    limit = declared - ORDER_SLACK if worst.error > context.case.tolerance else -math.inf
    message = (
        f"As the step shrinks, {_name(context, worst)} converges at order {worst.order:.2g}, where "
        f"the modules declare {declared}. {LOOSE}".strip()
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


def error_budget(context: CheckContext) -> Measurement:
    if context.host.learned:
        return corrected_error(context)
    found, base, tolerance = estimate(context), solved(context), context.case.tolerance
    worst = found.ports[0]
    unsettled = next((port for port in found.ports if not port.settled), None)
    steps = "".join(f"{s} " for key in context.host.members if (s := undeclared_step(context, key)))
    if worst.error <= tolerance and aliasing(context):
        raise Skip(aliasing(context))
    if unsettled and worst.error <= tolerance:
        if found.is_from_coarser and longest_step(context):
            raise Skip(
                f"Coarser exchanges do not show that {_name(context, unsettled)} is within the "
                f"tolerance. {steps}{cause_and_advice(context, unsettled)[1]}".strip()
            )
        raise Skip(
            f"As the step shrinks, {_name(context, unsettled)} does not settle: the last halving "
            f"changed it by {percent(unsettled.changes[-1])}. Use more steps, tighten that "
            "module's own tolerance, or shorten the horizon of a chaotic system. "
            f"{found.failure}".strip()
        )
    remark = _OWN_ERROR if context.modules.has_boxes else ""
    if sampled := [repr(key) for key in own_steps(context) if is_sampled(context, key)]:
        remark += f" The step of {', '.join(sampled)} counts as part of the model."
    where = _name(context, worst)
    budget = {"residual": float(base.solution.residual), "total": worst.error}
    data = {
        "budget": budget,
        "ports": {context.host.members[p.key].port(p.output): p.error for p in found.ports},
        "trajectories": excerpt(context.host.ts, base.ys, found.reference),
    }
    cause, advice = cause_and_advice(context, worst) if worst.error > tolerance else (None, "")
    return Measurement(
        worst.error,
        tolerance,
        f"The solve is off by {percent(worst.error)} of the variation of {where}. "
        f"{steps}{advice}{remark}".strip(),
        cause=cause,
        note=f"It is largest in {where}. {remark}".strip(),
        data=data,
    )
