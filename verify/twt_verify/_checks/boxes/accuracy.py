"""Whether the coupled solve converges, and how far it is from its limit as the step shrinks."""

import math

import numpy as np

from ..._boxes.refinement import ORDER_SLACK, PortError, declared_order, estimate
from ..._boxes.solves import solved
from ..._context import CheckContext
from ..._finding import Measurement, Skip
from ..._norms import percent, ratio
from ..accuracy import excerpt
from ..convergence import cause_of, sampled_history

_PER_STEP, _MOST_SAMPLES = 64, 200_000  # at which a source is evaluated
_UNSEEN = 0.25  # of a source's range, beyond both samples; a resolved peak is far less

_OWN_ERROR = "This is the error of the coupling; a box's own inner error cannot be seen."


def forcing(context: CheckContext) -> Measurement:
    grid, found = context.grid, []
    per_step = max(2, min(_PER_STEP, _MOST_SAMPLES // grid.steps))
    ts = np.linspace(grid.t0, grid.t1, per_step * grid.steps + 1)
    for name, values in context.host.coupling.drives(ts).items():
        ends = np.stack([values[:-1:per_step], values[per_step::per_step]])[..., None]
        between = values[:-1].reshape(grid.steps, per_step)
        unseen = np.abs(between - between.clip(ends.min(0), ends.max(0)))
        area = ratio(unseen.sum(), np.abs(values - values.mean()).sum())
        height = float(ratio(unseen.max(), np.ptp(values)) * (area > context.case.tolerance))
        message = (
            f"The grid misses the source of {name!r}: near t = {ts[unseen.argmax()]:.4g} it swings "
            f"{percent(height)} of its range beyond the samples on either side."
        )
        found.append(Measurement(height, _UNSEEN, message))
    if not found:
        raise Skip("No input is wired to a signal or a function of time.")
    return max(found, key=lambda each: each.value)


def _name(context: CheckContext, port: PortError) -> str:
    member = context.host.members[port.key]
    return f"the output {member.outputs[port.output]!r} of module {member.name(port.module)}"


def order(context: CheckContext) -> Measurement:
    worst, declared = estimate(context).ports[0], declared_order(context)
    if math.isnan(worst.order) or not all(worst.changes):
        raise Skip("A shorter step changes next to nothing.")
    # Kinks and jumps lower the order of a sound system too, so it matters only if the error does.
    limit = declared - ORDER_SLACK if worst.error > context.case.tolerance else -math.inf
    message = (
        f"As the step shrinks, {_name(context, worst)} converges at order {worst.order:.2g}, where "
        f"the modules declare {declared}."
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
    found, base, tolerance = estimate(context), solved(context), context.case.tolerance
    worst = found.ports[0]
    unsettled = next((port for port in found.ports if not port.settled), None)
    if unsettled and worst.error <= tolerance:
        raise Skip(
            f"As the step shrinks, {_name(context, unsettled)} does not settle: the last halving "
            f"changed it by {percent(unsettled.changes[-1])}. Use more steps, tighten that "
            "module's own tolerance, or shorten the horizon of a chaotic system. "
            f"{found.failure}".strip()
        )
    remark = _OWN_ERROR if context.modules.has_boxes else ""
    where = _name(context, worst)
    budget = {"residual": float(base.solution.residual), "total": worst.error}
    data = {
        "budget": budget,
        "ports": {context.host.members[p.key].port(p.output): p.error for p in found.ports},
        "trajectories": excerpt(context.host.ts, base.ys, found.reference),
    }
    return Measurement(
        worst.error,
        tolerance,
        f"The solve is off by {percent(worst.error)} of the variation of {where}."
        f"{_steps_needed(context, worst)} {remark}".strip(),
        note=f"It is largest in {where}. {remark}".strip(),
        data=data,
    )


def _steps_needed(context: CheckContext, port: PortError) -> str:
    if not port.settled or math.isnan(port.order):
        return ""
    factor = (port.error / context.case.tolerance) ** (1 / min(port.order, declared_order(context)))
    return f" More than {math.ceil(factor * context.grid.steps):,} steps would meet the tolerance."
