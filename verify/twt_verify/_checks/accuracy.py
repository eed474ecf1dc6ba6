"""How far the coupled solution is from the reference, and why."""

import dataclasses
import math

import jax
import numpy as np

import twt

from .._evidence.bases import round_trip
from .._evidence.context import CheckContext, is_latent, window_steps
from .._evidence.coupled.exact_operators import (
    substeps,
    with_exact_operators,
    with_exact_operators_in_basis,
)
from .._evidence.coupled.replay import join, replay
from .._evidence.coupled.solves import halving_change, outputs, solution
from .._evidence.excerpt import excerpt
from .._evidence.norms import channel_norm, percent, ratio, samples_within, worst_channel_error
from .._evidence.probes.windows import flatten, operator_response, probe_windows
from .._evidence.programs import jit_unoptimised
from .._evidence.reference.equations import Waveforms
from .._evidence.reference.horizon import distance, horizon, perturbed_reference
from .._evidence.reference.solution import NO_REFERENCE, reference_solution, truncate
from .._finding import Measurement, NotApplicable, Skip
from .limits import ADAPTIVE_ERROR, ROUND_OFF, SAFETY, SAME_ORDER
from .quantities import judge_quantities, quantities_of, quantity_errors, why_chaos_is_open

_SHARES = {"discretisation": "order", "representation": "representation", "learning": "accuracy"}
_RIVALS = 3
_MOST_UNCUT_VALUES = 50_000_000  # states × steps; a reference takes about ten float64 copies


def _between(context: CheckContext, ys: Waveforms | None, reference: Waveforms | None) -> float:
    return math.nan if ys is None or reference is None else distance(context, ys, reference)


def representation(context: CheckContext) -> Measurement:
    """An exact operator in the same basis stays within the case's tolerance."""
    if all(isinstance(op.basis, twt.Samples) for op in context.operators.values()):
        raise NotApplicable("The operator works on samples.")
    lost = _between(context, with_exact_operators_in_basis(context), with_exact_operators(context))
    if math.isnan(lost):  # no such solve converges, so look at the true waveforms alone
        exact, steps = reference_solution(context), window_steps(context)
        spans = [slice(start, start + steps + 1) for start in range(0, len(exact.ts) - 1, steps)]
        parts = [
            {k: round_trip(op.basis, exact.ys[k][:, span]) for k, op in context.operators.items()}
            for span in spans
        ]
        lost = distance(context, join(parts), exact.ys)
    return Measurement(
        lost,
        context.waveform_tolerance,
        f"Even an exact operator is off by {percent(lost)} when it works in this basis.",
    )


def error_budget(context: CheckContext) -> Measurement:
    """The error against diffrax, or against finer grids, is within the case's tolerance."""
    ys, exact = outputs(context), reference_solution(context).ys
    plain, projected = with_exact_operators(context), with_exact_operators_in_basis(context)
    shares = {
        "discretisation": _between(context, plain, exact),
        "representation": _between(context, projected, plain),
        "learning": _between(context, ys, projected or plain) if context.learned else 0.0,
    }
    found = _total_error(context)
    total = distance(context, ys, exact) if context.case.quantities else found.value
    uncoupled = join([window.ys for window in replay(context, ys, strength=0.0)])
    budget = {"residual": float(solution(context).residual), **shares, "total": total}
    budget["feedforward"] = distance(context, uncoupled, exact)
    largest = max(shares, key=lambda name: np.nan_to_num(shares[name]))
    cancels = ", which the others partly cancel" if shares[largest] > 1.05 * total else ""
    coarse = " The grid is too coarse." * (largest == "discretisation")
    return dataclasses.replace(
        found,
        message=f"{found.message} The residual is {budget['residual']:.0e}. The largest share is "
        f"{largest}, {percent(shares[largest])}{cancels}.{coarse} {found.note}".strip(),
        cause=_SHARES[largest],
        data={**found.data, "budget": budget, "trajectories": _worst_output(context)},
    )


def _total_error(context: CheckContext) -> Measurement:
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


def _error_of_uncut_case(context: CheckContext) -> Measurement:
    """The error alone needs far less memory than the other checks."""
    states = sum(x0.size for x0 in jax.tree.leaves(context.system.x0))
    if states * context.whole_case.grid.steps > _MOST_UNCUT_VALUES:
        raise Skip(
            f"The reference for the whole grid would not fit in memory. Check the same model with "
            f"at most {_MOST_UNCUT_VALUES:,} states times steps."
        )
    uncut = CheckContext(context.whole_case, context.seed, most_values=_MOST_UNCUT_VALUES)
    found = _total_error(uncut)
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


@jit_unoptimised
def _monolithic(system: twt.System, grid: twt.Grid, convention: str, substeps: int) -> object:
    return twt.integrate(system, grid, convention, substeps, throw=False).ys


def _held_rk4_substeps(context: CheckContext) -> int | None:
    """The substeps of RK4 on a held input, if every operator answers as that does."""
    steps_per_sample = getattr(next(iter(context.operators.values())), "substeps", 1)
    for key, operator in context.operators.items():
        if (
            operator.convention != "start"
            or is_latent(context, key)
            or not isinstance(steps_per_sample, int)
        ):
            return None
        answer, rk4 = (
            operator_response(context, key),
            probe_windows(context, key).replace(operator=twt.RK4("start", steps_per_sample)).run(),
        )
        if not np.abs(flatten(answer, rk4) - flatten(rk4, rk4)).max() < ROUND_OFF * context.eps:
            return None
    return steps_per_sample


def matches_monolithic(context: CheckContext) -> Measurement:
    """Relaxation equals coupled RK4: to round-off under "start", else to discretisation error."""
    if context.learned:
        raise NotApplicable("A learned operator is held to the case's tolerance instead.")
    ys, growth = outputs(context), horizon(context).growth
    # Each window may stop at the solver's tolerance, and those errors add up.
    converged = max(float(solution(context).residual), SAFETY * context.eps) * context.grid.steps
    if steps_per_sample := _held_rk4_substeps(context):
        apart = distance(
            context,
            ys,
            context.modules.by_type(
                _monolithic(context.system, context.grid, "start", steps_per_sample)
            ),
        )
        message = f"The same scheme, solved monolithically, differs by {apart:.1e}."
        return Measurement(apart, SAFETY * converged * growth, message)
    steps_per_sample = max(substeps(context, key) for key in context.operators)
    coupled = context.modules.by_type(
        _monolithic(context.system, context.grid, "stages", steps_per_sample)
    )
    own = distance(context, coupled, reference_solution(context).ys)
    if not own <= context.case.tolerance:
        raise Skip("Coupled RK4 is itself unstable or inexact on this grid.")
    apart, limit = (
        distance(context, ys, coupled),
        (ADAPTIVE_ERROR + converged) * growth + SAME_ORDER * own,
    )
    if apart > limit:  # only now worth a further solve
        change = halving_change(context)
        if change is None:
            raise Skip("The solve with half the step, which sets the limit, does not converge.")
        limit += SAME_ORDER * change
    message = (
        f"The solve is {percent(apart)} from coupled RK4, and a shorter step does not close the "
        "gap."
    )
    return Measurement(apart, limit, message)
