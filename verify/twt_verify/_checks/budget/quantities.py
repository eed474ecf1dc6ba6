"""The error of the case's own quantities, such as a mean or spike times."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import twt

from ..._evidence.context import CheckContext
from ..._evidence.norms import channel_norm, percent
from ..._finding import Measurement, Skip

_Quantities = dict[str, np.ndarray]


class QuantityError(NamedTuple):
    name: str
    error: float
    doubt: float  # how far other references are from the one used
    evidence: str


def why_chaos_is_open(time: float, solution: twt.Solution) -> str:
    key = next(iter(solution.ys)) if isinstance(solution.ys, dict) else None
    ys = "solution.ys" if key is None else f"solution.ys[{key!r}]"
    return (
        f"The system is chaotic, and the trajectory holds only up to t = {time:.4g}. End the grid "
        "there, or judge a statistic instead, as in "
        f"Case(..., quantities=lambda solution: {{'spread': {ys}.std()}})."
    )


def quantities_of(
    context: CheckContext, solution: twt.Solution, ys: Any = None, x1: Any = None
) -> _Quantities:
    """Those of `solution`, or of a reference with the outputs `ys` and the final states `x1`."""
    assert context.case.quantities is not None
    if ys is not None:
        x1 = None if x1 is None else context.modules.as_given(x1)
        solution = dataclasses.replace(solution, ys=context.modules.as_given(ys), x1=x1)
    try:
        found = context.case.quantities(solution)
    except (TypeError, AttributeError) as error:
        if ys is None or x1 is not None:
            raise
        raise Skip(
            f"This reference has no final states, and `quantities` fails without them ({error}). "
            "Compute them from outputs."
        ) from None
    try:
        if isinstance(found, Mapping) and found and not any(map(np.iscomplexobj, found.values())):
            return {str(name): np.asarray(value, float) for name, value in found.items()}
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"`quantities` must return a dict of real numbers or arrays, got {found!r:.80}."
    )


def _apart(values: np.ndarray | None, reference: np.ndarray | None) -> float:
    if values is None or reference is None or values.shape != reference.shape:
        return math.inf
    if not (np.isfinite(values).all() and np.isfinite(reference).all()):
        return math.inf
    difference, size = (channel_norm(np.c_[v.ravel()])[0] for v in (values - reference, reference))
    return float(difference / (size or 1))


def _evidence(name: str, values: np.ndarray | None, reference: np.ndarray | None) -> str:
    if values is None or reference is None:
        return f"Only one of the solve and the reference has the quantity {name!r}."
    if values.shape != reference.shape:
        return f"The quantity {name!r} has {values.size} values, and should have {reference.size}."
    if not np.isfinite(values).all():
        return f"The quantity {name!r} is not finite."
    off = _apart(values, reference)
    return f"The quantity {name!r} is off by {percent(off) if reference.any() else f'{off:.2g}'}."


def quantity_errors(
    given: _Quantities, reference: _Quantities, rivals: Sequence[_Quantities]
) -> list[QuantityError]:
    """The worst first."""
    for name, values in reference.items():
        if not np.isfinite(values).all():
            raise Skip(f"The quantity {name!r} is not finite for the reference solution.")
    found = [
        QuantityError(
            name=name,
            error=_apart(given.get(name), reference.get(name)),
            doubt=max((_apart(r.get(name), reference.get(name)) for r in rivals), default=0.0),
            evidence=_evidence(name, given.get(name), reference.get(name)),
        )
        for name in given | reference
    ]
    return sorted(found, key=lambda each: -each.error)


def judge_quantities(
    errors: list[QuantityError], tolerance: float, remark: str = ""
) -> Measurement:
    worst, unsure = errors[0], max(errors, key=lambda each: each.error + each.doubt)
    fails = any(each.error > max(tolerance, 2 * each.doubt) for each in errors)
    if not fails and unsure.error + unsure.doubt > tolerance:
        raise Skip(
            f"{unsure.evidence} But equally good references differ by {percent(unsure.doubt)} in "
            "it, so that is not known well enough. Use more steps, or for a statistic of a chaotic "
            "system a longer horizon."
        )
    data = {"quantities": {each.name: each.error for each in errors}}
    note = f"It is largest in the quantity {worst.name!r}. Trajectories are not judged. {remark}"
    return Measurement(worst.error, tolerance, worst.evidence, note=note.strip(), data=data)
