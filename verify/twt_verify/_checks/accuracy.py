"""Whether the coupled solve agrees with the same system, solved in other ways."""

import contextlib
import math

import numpy as np

import twt

from .._evidence.bases import round_trip
from .._evidence.boxes.probe import Probe
from .._evidence.boxes.refinement import estimate
from .._evidence.boxes.solves import solved, solved_in_windows_of
from .._evidence.boxes.splitting import splitting
from .._evidence.context import CheckContext, has_fixed_window, is_latent, window_steps
from .._evidence.coupled.exact_operators import (
    substeps,
    with_exact_operators,
    with_exact_operators_in_basis,
)
from .._evidence.coupled.replay import join
from .._evidence.coupled.solves import halving_change, outputs, solution, solve_with
from .._evidence.limits import ADAPTIVE_ERROR, ROUND_OFF, SAFETY, SAME_ORDER
from .._evidence.norms import percent
from .._evidence.probes.windows import flatten, operator_response, probe_windows
from .._evidence.programs import jit_unoptimised
from .._evidence.reference.horizon import distance, distance_or_nan, horizon
from .._evidence.reference.solution import reference_solution
from .._finding import Measurement, NotApplicable, Skip
from .per_module import MOST_NAMES, box_probes

_JOINED = 4  # windows in the unwindowed solve, few enough for Picard to converge
_FEW_CUTS = 0.2  # a share of the cuts between windows: too few to tell the effect of all


def representation(context: CheckContext) -> Measurement:
    """An exact operator in the same basis stays within the case's tolerance."""
    if all(isinstance(op.basis, twt.Samples) for op in context.operators.values()):
        raise NotApplicable("The operator works on samples.")
    lost = distance_or_nan(
        context, with_exact_operators_in_basis(context), with_exact_operators(context)
    )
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
        answer = operator_response(context, key)
        rk4 = probe_windows(context, key).replace(operator=twt.RK4("start", steps_per_sample)).run()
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
    apart = distance(context, ys, coupled)
    limit = (ADAPTIVE_ERROR + converged) * growth + SAME_ORDER * own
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


def windows_agree(context: CheckContext) -> Measurement:
    """The coupled solve is the same, to discretisation error, with and without windows."""
    if not context.has_equations:
        return _losses_between_windows(context)
    if context.whole_case.adaptive:
        raise NotApplicable("It applies to a solve on an even grid.")
    if any(has_fixed_window(context, key) for key in context.operators):
        raise NotApplicable("The operator is tied to its window length.")
    ys, grid, steps = outputs(context), context.grid, window_steps(context)
    if grid.steps < 2:
        raise NotApplicable("The grid has one step.")
    if steps < grid.steps:
        length = min(grid.steps, _JOINED * steps)
        part = twt.Grid(grid.t0 + length * grid.dt, length, grid.t0)
        windowed, whole = ys, solve_with(context, context.operators, part, length, context.solver)
    else:
        windowed = solve_with(
            context, context.operators, grid, -(-steps // _JOINED), context.solver
        )
        whole = ys
    if windowed is None or whole is None:
        raise Skip("The solve with the other window length does not converge.")
    apart = distance(context, windowed, whole)
    floor = max(ADAPTIVE_ERROR, SAFETY * context.rtol) * horizon(context).growth
    limit = floor + SAME_ORDER * distance(context, whole, reference_solution(context).ys)
    if apart > limit:  # only now worth a further solve
        limit += SAME_ORDER * (halving_change(context) or 0.0)
    return Measurement(
        apart, limit, f"Cutting the horizon into windows moves the result by {percent(apart)}."
    )


def _losses_between_windows(context: CheckContext) -> Measurement:
    """What a box loses at each new window is the same on every grid, so no reference shows it.

    It may be too little for `handover`, and yet add up around a loop.
    """
    names = [each.member.name(each.module) for each in box_probes(context) if _loses(each)]
    if not names:
        raise NotApplicable("No box answers differently in windows.")
    found, host, base = estimate(context), context.host, solved(context)
    if not (cuts := int(base.solution.stats["windows"]) - 1) or host.window_is_fixed:
        raise NotApplicable("The solve has one window, or its length is fixed.")
    for steps in (min(_JOINED * host.window, context.grid.steps), -(-host.window // 2)):
        other = solved_in_windows_of(context, steps)
        change = 0 if other.failure else abs(int(other.solution.stats["windows"]) - 1 - cuts) / cuts
        if change > _FEW_CUTS:
            lost, error = found.distances(other.ys, base.ys).max() / change, found.ports[0].error
            return Measurement(
                lost,
                max(context.case.tolerance - error, error),
                f"Cutting the horizon into windows moves the result by about {percent(lost)}. "
                f"Module {', '.join(names[:MOST_NAMES])} answers differently in windows: `x1` does "
                "not hold all of its state, such as the past inputs of a dead time.",
            )
    raise Skip("The solves with other window lengths fail, or end up with the same windows.")


def _loses(probe: Probe) -> bool:
    with contextlib.suppress(Exception):  # `handover` reports it
        return splitting(probe).difference > 0
    return False
