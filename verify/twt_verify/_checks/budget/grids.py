"""The error of a solve without an equation, against the same system on other grids."""

import numpy as np

import twt
from twt.internal import with_drives

from ..._case import WithTestSignals
from ..._evidence.boxes.aliasing import aliasing
from ..._evidence.boxes.exchanges import longest_step
from ..._evidence.boxes.extrapolation import Estimate
from ..._evidence.boxes.refinement import estimate, final_states
from ..._evidence.boxes.solves import inner_tolerances, solve_variant, solved, with_less_inner_error
from ..._evidence.boxes.steps import is_sampled, own_steps
from ..._evidence.context import CheckContext
from ..._evidence.excerpt import excerpt
from ..._evidence.norms import percent, samples_within
from ..._finding import Measurement, Skip
from ..declarations import undeclared_step
from .advice import cause_and_advice, inner_error, name_of
from .quantities import judge_quantities, quantities_of, quantity_errors, why_chaos_is_open

_EQUAL = 1e-12
_OWN_ERROR = "This is the error of the coupling; the error inside a box is not measured."


def error_against_other_grids(context: CheckContext) -> Measurement:
    found, base, tolerance = estimate(context), solved(context), context.case.tolerance
    if context.case.quantities:
        return _of_quantities(context, found)
    worst = found.ports[0]
    if found.is_chaotic:
        samples = samples_within(tolerance, base.ys, found.reference, found.scales)
        raise Skip(why_chaos_is_open(context.host.ts[max(samples - 1, 0)], base.solution))
    if failing := next((port for port in found.ports if port.fails(tolerance)), None):
        worst = failing
    else:
        _require_certainty(context, found)
    budget = {"residual": float(base.solution.residual), "total": worst.error}
    if with_less_inner_error(context):
        budget["inner"] = inner_error(context, worst)
    member = context.host.members[worst.key]
    where = name_of(context, worst)
    remark = _remark(context)
    data = {
        "budget": budget,
        "ports": {context.host.members[p.key].port(p.output): p.error for p in found.ports},
        "trajectories": excerpt(
            context.host.ts, base.ys, found.reference, worst.key, worst.output, member.port
        ),
    }
    cause, advice = cause_and_advice(context, worst) if failing else (None, "")
    return Measurement(
        worst.error,
        tolerance,
        f"The solve is off by {percent(worst.error)} of the variation of {where}. "
        f"{_undeclared_steps(context)}{advice}{remark}".strip(),
        cause=cause,
        note=f"It is largest in {where}. {remark}".strip(),
        data=data,
    )


def _require_certainty(context: CheckContext, found: Estimate) -> None:
    """Skip, unless every output is known to be within the tolerance."""
    if lost := aliasing(context):
        raise Skip(lost)
    if isinstance(context.case, WithTestSignals) and not _follows_its_sources(context):
        raise Skip(
            "The test signals move no output, so they show nothing. Write a Case that drives its "
            "inputs as they are driven in use."
        )
    port = next((port for port in found.ports if not port.passes(context.case.tolerance)), None)
    if port is None:
        return
    where = name_of(context, port)
    if found.is_from_coarser and longest_step(context):
        raise Skip(
            f"Coarser exchanges do not show that {where} is within the tolerance. "
            f"{_undeclared_steps(context)}{cause_and_advice(context, port)[1]}".strip()
        )
    if port.settled:
        raise Skip(
            f"The error of {where} is {percent(port.error)}, give or take {percent(port.doubt)}, "
            f"which is too near the tolerance. {cause_and_advice(context, port)[1]}".strip()
        )
    raise Skip(
        f"As the step shrinks, {where} does not settle: the last finer grid changed it by "
        f"{percent(port.changes[-1])}. If that is large, use more steps. Otherwise a module's own "
        f"solver is too inexact for this step: tighten its tolerance. {found.failure}".strip()
    )


def _follows_its_sources(context: CheckContext) -> bool:
    """It is true too where there are none."""
    ends = context.host.ts[[0, -1]]
    held = {k: twt.Signal(ends, v[[0, 0]]) for k, v in context.host.coupling.drives(ends).items()}
    if not held:
        return True
    still = solve_variant(context, with_drives(context.system, held), context.grid, tightened=False)
    base = solved(context).ys
    return bool(still.failure) or not all(
        np.allclose(y, base[k], _EQUAL, 0) for k, y in still.ys.items()
    )


def _undeclared_steps(context: CheckContext) -> str:
    return "".join(f"{s} " for key in context.host.members if (s := undeclared_step(context, key)))


def _remark(context: CheckContext) -> str:
    remark = _OWN_ERROR if context.modules.has_boxes else ""
    names = ", ".join(map(repr, inner_tolerances(context)))
    if with_less_inner_error(context):
        remark = f"It includes the error inside {names}, as a tighter tolerance there shows it."
    elif names:
        remark += f" A tighter tolerance for {names} changes nothing, or fails."
    if sampled := [repr(key) for key in own_steps(context) if is_sampled(context, key)]:
        remark += f" The step of {', '.join(sampled)} counts as part of the model."
    return remark


def _of_quantities(context: CheckContext, found: Estimate) -> Measurement:
    solution, (x1, coarser_x1) = solved(context).solution, final_states(context)
    errors = quantity_errors(
        quantities_of(context, solution),
        quantities_of(context, solution, found.reference, x1),
        [quantities_of(context, solution, ys, coarser_x1) for ys in found.rivals[-2:]],
    )
    judged = judge_quantities(errors, context.case.tolerance, _remark(context))
    if judged.passed and (lost := aliasing(context)):
        raise Skip(lost)
    if judged.passed and found.is_from_coarser and not all(p.settled for p in found.ports):
        raise Skip("Coarser exchanges do not settle, so they give no reference for the quantities.")
    if judged.passed and not found.is_resolved and found.failure:
        raise Skip(found.failure)
    return judged
