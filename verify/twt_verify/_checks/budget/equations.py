"""The error of a solve against the reference solution of its equations, and its shares."""

import dataclasses

import jax
import numpy as np

from ..._evidence.context import CheckContext
from ..._evidence.coupled.exact_operators import with_exact_operators, with_exact_operators_in_basis
from ..._evidence.coupled.isolation import thin_data
from ..._evidence.coupled.replay import join, replay
from ..._evidence.coupled.solves import outputs, solution
from ..._evidence.excerpt import excerpt
from ..._evidence.norms import channel_norm, percent, ratio, samples_within, worst_channel_error
from ..._evidence.reference.horizon import distance, distance_or_nan, horizon, perturbed_reference
from ..._evidence.reference.solution import NO_REFERENCE, reference_solution, truncate
from ..._finding import Measurement, Skip
from .quantities import judge_quantities, quantities_of, quantity_errors, why_chaos_is_open

_SHARES = {"discretisation": "order", "representation": "representation", "learning": "accuracy"}
_RIVALS = 3
_MOST_UNCUT_VALUES = 50_000_000  # states × steps; a reference takes about ten float64 copies


def error_against_reference(context: CheckContext) -> Measurement:
    ys, exact = outputs(context), reference_solution(context).ys
    plain, projected = with_exact_operators(context), with_exact_operators_in_basis(context)
    shares = {
        "discretisation": distance_or_nan(context, plain, exact),
        "representation": distance_or_nan(context, projected, plain),
        "learning": distance_or_nan(context, ys, projected or plain) if context.learned else 0.0,
    }
    found = total_error(context)
    total = distance(context, ys, exact) if context.case.quantities else found.value
    uncoupled = join([window.ys for window in replay(context, ys, strength=0.0)])
    budget = {"residual": float(solution(context).residual), **shares, "total": total}
    budget["feedforward"] = distance(context, uncoupled, exact)
    largest = max(shares, key=lambda name: np.nan_to_num(shares[name]))
    cancels = ", which the others partly cancel" if shares[largest] > 1.05 * total else ""
    why, cause = " The grid is too coarse." * (largest == "discretisation"), _SHARES[largest]
    if largest == "learning" and not found.passed:
        thin = next(filter(None, (thin_data(context, key) for key in context.operators)), "")
        why, cause = (f" {thin}", "coverage") if thin else (why, cause)
    return dataclasses.replace(
        found,
        message=f"{found.message} The residual is {budget['residual']:.0e}. The largest share is "
        f"{largest}, {percent(shares[largest])}{cancels}.{why} {found.note}".strip(),
        cause=cause,
        data={**found.data, "budget": budget, "trajectories": _worst_output(context)},
    )


def total_error(context: CheckContext) -> Measurement:
    """The error of the whole solve. It skips if part of the solve is unseen."""
    ys, exact, compared = outputs(context), reference_solution(context), horizon(context)
    total, tolerance = distance(context, ys, exact.ys), context.case.tolerance
    if not total <= context.waveform_tolerance:
        is_chaotic = compared.samples < len(exact.ts)
        remark = f"{compared.remark} {_why_chaotic(context)}" if is_chaotic else compared.remark
        return _off_by(total, tolerance, remark)
    if len(exact.ts) <= context.grid.steps:
        raise Skip(
            f"Compared up to t = {exact.ts[-1]:.4g}, since the reference ends there. The rest of "
            f"the solve is unchecked. {NO_REFERENCE}"
        )
    is_cut = context.grid.steps < context.whole_case.grid.steps
    if context.case.quantities:
        return _error_of_uncut_case(context) if is_cut else _error_of_quantities(context)
    if not (total := worst_channel_error(ys, exact.ys)) <= tolerance:
        raise Skip(_why_chaotic(context))
    return _error_of_uncut_case(context) if is_cut else _off_by(total, tolerance, "")


def _why_chaotic(context: CheckContext) -> str:
    exact = reference_solution(context)
    norms = {key: channel_norm(y) for key, y in exact.ys.items()}
    samples = samples_within(context.case.tolerance, outputs(context), exact.ys, norms)
    return why_chaos_is_open(exact.ts[max(samples - 1, 0)], solution(context))


def _off_by(total: float, tolerance: float, remark: str) -> Measurement:
    return Measurement(total, tolerance, f"The solve is off by {percent(total)}.", note=remark)


def _error_of_quantities(context: CheckContext) -> Measurement:
    """Where the system is chaotic, references from almost the same start differ by chance."""
    found, rng = solution(context), context.rng()
    rivals = [perturbed_reference(context, rng) for _ in range(_RIVALS)]
    if any(len(each.ts) <= context.grid.steps for each in rivals):
        raise Skip(f"From almost the same start, the reference ends early. {NO_REFERENCE}")
    right, *others = (
        quantities_of(context, found, each.ys, {key: xs[:, -1] for key, xs in each.xs.items()})
        for each in (reference_solution(context), *rivals)
    )
    errors = quantity_errors(quantities_of(context, found), right, others)
    return judge_quantities(errors, context.case.tolerance)


def require_room_for_reference(context: CheckContext) -> None:
    states = sum(x0.size for x0 in jax.tree.leaves(context.system.x0))
    if states * context.whole_case.grid.steps > _MOST_UNCUT_VALUES:
        raise Skip(
            f"The reference for the whole grid would not fit in memory. Check the same model with "
            f"at most {_MOST_UNCUT_VALUES:,} states times steps."
        )


def _error_of_uncut_case(context: CheckContext) -> Measurement:
    """The error alone needs far less memory than the other checks."""
    require_room_for_reference(context)
    uncut = CheckContext(context.whole_case, context.seed, most_values=_MOST_UNCUT_VALUES)
    found = total_error(uncut)
    return dataclasses.replace(found, note=found.note or "The total is over the whole grid.")


def _worst_output(context: CheckContext) -> dict[str, object]:
    exact = reference_solution(context)
    ys, errors = truncate(len(exact.ts), outputs(context)), {}
    for key, y in exact.ys.items():
        errors[key] = np.nan_to_num(ratio(channel_norm(ys[key] - y), channel_norm(y)), nan=np.inf)
    key = max(errors, key=lambda key: errors[key].max())
    names = context.modules.by_type(context.system.dynamics)[key].outputs

    def name(output: int) -> str:
        return f"{key}." * bool(key) + (names[output] if names else f"y[{output}]")

    return excerpt(exact.ts, ys, exact.ys, key, int(errors[key].argmax()), name)
