"""How far the coupled solution is from the reference, and why."""

import math

import jax
import numpy as np

import twt

from .._bases import round_trip
from .._compiling import jit_unoptimised
from .._context import CheckContext, is_latent, window_steps
from .._coupled.exact_operators import substeps, with_exact_operators, with_exact_operators_in_basis
from .._coupled.replay import join, replay
from .._coupled.solves import halving_change, outputs, solution
from .._excerpt import excerpt
from .._finding import Measurement, NotApplicable, Skip
from .._norms import channel_norm, percent, ratio
from .._probes.windows import flatten, operator_response, probe_windows
from .._reference.equations import Waveforms
from .._reference.horizon import distance, horizon
from .._reference.solution import NO_REFERENCE, reference_solution, truncate
from .limits import ADAPTIVE_ERROR, ROUND_OFF, SAFETY, SAME_ORDER

_SHARES = {"discretisation": "order", "representation": "representation", "learning": "accuracy"}
_FEWEST_STEPS = 8  # on which a chaotic system must be predictable: two stencils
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
        context.case.tolerance,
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
    total, remark = _total_error(context)
    uncoupled = join([window.ys for window in replay(context, ys, strength=0.0)])
    budget = {"residual": float(solution(context).residual), **shares, "total": total}
    budget["feedforward"] = distance(context, uncoupled, exact)
    largest = max(shares, key=lambda name: np.nan_to_num(shares[name]))
    cancels = ", which the others partly cancel" if shares[largest] > 1.05 * total else ""
    return Measurement(
        total,
        context.case.tolerance,
        f"The solve is off by {percent(total)} at a residual of {budget['residual']:.0e}. The "
        f"largest share is {largest}, {percent(shares[largest])}{cancels}. {remark}".strip(),
        note=remark,
        cause=_SHARES[largest],
        data={"budget": budget, "trajectories": _worst_output(context)},
    )


def _total_error(context: CheckContext) -> tuple[float, str]:
    """The error of the whole solve and a remark on it. It skips if part of the solve is unseen."""
    total = distance(context, outputs(context), reference_solution(context).ys)
    compared = horizon(context)
    if not total <= context.case.tolerance:
        return total, compared.remark
    if compared.is_chaotic and compared.samples <= min(_FEWEST_STEPS, context.grid.steps):
        raise Skip(f"{compared.remark} That is too short to judge the solve. Use more steps.")
    if compared.remark and not compared.is_chaotic:
        raise Skip(f"{compared.remark} The rest of the solve is unchecked. {NO_REFERENCE}")
    if context.scope and not compared.is_chaotic:
        return _error_of_uncut_case(context)
    return total, compared.remark


def _error_of_uncut_case(context: CheckContext) -> tuple[float, str]:
    """The error alone needs far less memory than the other checks."""
    states = sum(x0.size for x0 in jax.tree.leaves(context.system.x0))
    if states * context.whole_case.grid.steps > _MOST_UNCUT_VALUES:
        raise Skip(
            f"The reference for the whole grid would not fit in memory. Check the same model with "
            f"at most {_MOST_UNCUT_VALUES:,} states times steps."
        )
    uncut = CheckContext(context.whole_case, context.seed, most_values=_MOST_UNCUT_VALUES)
    total, remark = _total_error(uncut)
    return total, remark or "The total is over the whole grid."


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
