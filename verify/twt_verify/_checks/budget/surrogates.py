"""The error of a surrogate in place of a black box, against runs of that box."""

import dataclasses

import numpy as np

from ..._evidence.boxes.correction import Corrected, corrected
from ..._evidence.boxes.solves import solved
from ..._evidence.context import CheckContext
from ..._evidence.excerpt import excerpt
from ..._evidence.norms import percent
from ..._finding import Measurement, Skip
from ..coverage import coverage_of_stand_ins, stand_ins
from .quantities import judge_quantities, quantities_of, quantity_errors

_FAR_OUTSIDE = 3.0  # widths of the trained range: a simulator may hang on such inputs


def _corrected(context: CheckContext) -> Corrected:
    learned = stand_ins(context).values()
    if (
        any(each.coverage for each in learned)
        and coverage_of_stand_ins(context).value > _FAR_OUTSIDE
    ):
        raise Skip("The solve lies so far outside the training data that no real module was run.")
    return corrected(context)


def _worst(context: CheckContext, errors: dict[str, np.ndarray]) -> tuple[float, str]:
    key = max(errors, key=lambda key: errors[key].max())
    return float(errors[key].max()), repr(context.host.members[key].port(int(errors[key].argmax())))


def _cause(context: CheckContext) -> tuple[str, str]:
    """The cause of a surrogate's error, and a sentence on it."""
    span = context.grid.t1 - context.grid.t0
    for operator in context.host.learned.values():
        grid = getattr(operator, "grid", context.grid)
        if span > (trained := grid.t1 - grid.t0) + context.grid.dt:
            return (
                "coverage",
                f" It was trained on runs that last {trained:g}, and this one lasts {span:g}.",
            )
    return "accuracy", ""


def error_in_isolation(context: CheckContext) -> Measurement:
    (error, port), (cause, remark) = _worst(context, _corrected(context).isolated), _cause(context)
    message = f"In isolation, the surrogate is off by {percent(error)} of the variation of {port}."
    return Measurement(error, context.waveform_tolerance, message + remark, cause=cause)


def corrected_error(context: CheckContext) -> Measurement:
    found, tolerance = _corrected(context), context.case.tolerance
    (error, port), (cause, remark) = _worst(context, found.errors), _cause(context)
    spent = f"Measured with {found.runs} runs of the real module. {found.sampled}".strip()
    if found.unsettled and error <= context.waveform_tolerance:
        raise Skip(f"{found.unsettled} {spent} Train the surrogate on more runs.")
    if context.case.quantities:
        given, right, rival = (
            quantities_of(context, solved(context).solution, ys)
            for ys in (None, found.reference, found.earlier)
        )
        judged = judge_quantities(quantity_errors(given, right, [rival]), tolerance, spent)
        return dataclasses.replace(judged, cause=cause)
    key = max(found.errors, key=lambda key: found.errors[key].max())
    shown = key, int(found.errors[key].argmax()), context.host.members[key].port
    data = {
        "budget": {"residual": float(solved(context).solution.residual), "total": error},
        "ports": {
            context.host.members[key].port(n): each
            for key, errors in found.errors.items()
            for n, each in enumerate(errors.tolist())
        },
        "runs": found.runs,
        "trajectories": excerpt(context.host.ts, solved(context).ys, found.reference, *shown),
    }
    return Measurement(
        error,
        tolerance,
        f"The solve is off by {percent(error)} of the variation of {port}.{remark} {spent} "
        f"{found.unsettled}".strip(),
        cause=cause,
        note=f"It is largest in {port}. {spent}",
        data=data,
    )
