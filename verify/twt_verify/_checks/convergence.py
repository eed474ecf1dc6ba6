"""Whether the solver can converge here, and whether it did."""

import numpy as np

import twt

from .._evidence.bases import round_trip
from .._evidence.boxes.solves import solved
from .._evidence.context import CheckContext, remedies, window_steps
from .._evidence.coupled.replay import Window, at_fixed_point, replay
from .._evidence.coupled.solves import outputs, solution
from .._evidence.coupled.spectra import sampled_jacobians, spectra
from .._evidence.limits import CONTRACTION, ROUND_OFF, SAFETY
from .._evidence.norms import channel_norm, ratio, worst_channel_error
from .._evidence.probes.derivatives import is_black_box
from .._finding import Measurement, NotApplicable, Skip

_CAUSES = (
    (twt.RESULTS.nonfinite, "nonfinite"),
    (twt.RESULTS.stalled, "precision"),
    (twt.RESULTS.unstable, "resolution"),
    (twt.RESULTS.integrator_failed, "nonfinite"),
)
_PLOTTED_WINDOWS = 12
_REPLAYED = 2  # a residual on samples, against the solver's own in its basis
_BASIS_GAIN = 100  # how far a sweep may amplify what its basis loses: its largest condition number


def margin(context: CheckContext) -> Measurement:
    """The spectral radius of the sweep's Jacobian is below 1, if the solver is Picard."""
    found = spectra(context)
    start = max(found, key=lambda start: found[start].rho)
    rho, settled = found[start].rho, all(each.converged for each in found.values())
    data = {
        "starts": list(found),
        "rho": [s.rho for s in found.values()],
        "gain": [s.gain for s in found.values()],
    }
    if is_black_box(context) and solution(context).successful and rho >= CONTRACTION:
        settled = False  # finite differences of a noisy operator
    if np.isnan(data["rho"]).any():
        raise Skip("The Jacobian is not finite.")
    # Damping and the other solvers can converge past the boundary, and the solve shows if they did.
    bound = isinstance(context.solver, twt.Picard) and (
        context.solver.damping == 1 or not solution(context).successful
    )
    if bound and not settled and (rho >= CONTRACTION) == bool(solution(context).successful):
        raise Skip(f"The estimate of ρ, {rho:.3g}, did not converge.")
    note = (
        f"Picard would diverge at about {float(f'{1 / rho:.2g}'):g} times this coupling."
        if rho
        else ""
    )
    if rho >= CONTRACTION:
        note = f"Picard would diverge here, but {type(context.solver).__name__} need not."
    message = (
        f"The sweep's spectral radius is {rho:.3g} at t = {start:.4g}, and Picard needs it below 1."
    )
    if found[start].causal:
        message += " The operator is causal, so a shorter window does not help."
    remark = "" if settled else " The estimate did not converge."
    return Measurement(
        rho, CONTRACTION if bound else np.inf, message, note=note + remark, data=data
    )


def transient_gain(context: CheckContext) -> Measurement:
    """A causal sweep's transient growth, which ρ does not show, does not defeat the solver."""
    found, steps = spectra(context), window_steps(context)
    if not all(each.causal for each in found.values()):
        why = "too noisy to show causality" if is_black_box(context) else "not causal"
        raise NotApplicable(f"The operator is {why}, so `margin` decides.")
    if not max(each.rho for each in found.values()) < CONTRACTION:
        raise Skip("The spectral radius is 1 or more, which no window length changes.")

    def largest(length: int) -> float:
        return max(
            jacobian.gain(length) for jacobian in sampled_jacobians(context, steps, 0).values()
        )

    growth, contracting = largest(steps), steps
    while contracting > 1 and largest(contracting) >= CONTRACTION:
        contracting //= 2
    advice = (
        f"Windows of about {contracting} steps bring it below 1." if growth >= CONTRACTION else ""
    )
    if growth >= CONTRACTION and largest(contracting) >= CONTRACTION:
        advice = "Only a shorter step brings it below 1."
    return Measurement(
        growth,
        np.inf if solution(context).successful else CONTRACTION,
        f"One sweep over {steps} steps can amplify an error {growth:.3g}-fold, and the solve "
        f"fails. {advice}",
        note=advice,
    )


def _residual(window: Window, other: Window | None = None) -> float:
    pairs = zip(window.ys.values(), (other.ys if other else window.given).values(), strict=True)
    return float(
        np.max(
            [
                ratio(channel_norm(a - b), np.maximum(channel_norm(a), channel_norm(b))).max()
                for a, b in pairs
            ]
        )
    )


def _lost_in_basis(context: CheckContext, window: Window) -> float:
    kept = {key: round_trip(op.basis, window.given[key]) for key, op in context.operators.items()}
    return worst_channel_error(kept, window.given)


def _sampled_history(found: twt.Solution) -> list[np.ndarray]:
    """The residuals of a few windows, and of the one that failed."""
    history, failed = np.asarray(found.history), max(0, int(found.stats["failed_window"]))
    rows = sorted({*np.linspace(0, len(history) - 1, _PLOTTED_WINDOWS).astype(int), failed})
    return [row[: np.flatnonzero(~np.isnan(row)).max(initial=0) + 1] for row in history[rows]]


def converges(context: CheckContext) -> Measurement:
    """The solve converges, and a sweep written apart from the core's confirms its residual."""
    found = solution(context) if context.has_equations else solved(context).solution
    residual = float(found.residual)
    data: dict[str, object] = {"history": _sampled_history(found)}
    if failure := _failure(context):
        cause = next((name for result, name in _CAUSES if found.result == result), "contraction")
        value = residual if residual > context.rtol else np.nan
        return Measurement(value, context.rtol, failure, cause=cause, data=data)
    if context.has_equations:
        return _replayed(context, found, data)
    counts = {name: int(count) for name, count in found.stats.items()}
    note = f"{counts['runs']} runs in {counts['windows']} windows." if "runs" in counts else ""
    # With `atol` a solve may stop at a residual above `rtol`.
    return Measurement(residual, max(context.rtol, residual), note=note, data=data)


def _failure(context: CheckContext) -> str:
    if not context.has_equations:
        return solved(context).failure
    if (found := solution(context)).successful:
        return ""
    window = int(found.stats["failed_window"])
    start = context.grid.t0 + window * window_steps(context) * context.grid.dt
    why = remedies(context).message(found.result)
    return f"The solve fails in window {window}, from t = {start:.4g}. {why}"


def _replayed(context: CheckContext, found: twt.Solution, data: dict[str, object]) -> Measurement:
    windows = at_fixed_point(context)
    residual = float(np.max([_residual(window) for window in windows]))
    # With `atol` a solve may stop at a residual above `rtol`, which it then reports.
    reported = max(context.rtol, float(found.residual) * (context.solver.atol > 0))
    limit = _REPLAYED * reported + ROUND_OFF * context.eps
    if not residual <= limit:
        # Round-off grows in a module that is unstable on its own, and a basis loses some of `ys`.
        perturbed_runs = replay(context, outputs(context), perturbation=ROUND_OFF * context.eps)
        limit += SAFETY * float(
            np.nanmax(
                [_residual(*pair) for pair in zip(windows, perturbed_runs, strict=True)], initial=0
            )
        )
        limit += _BASIS_GAIN * max(_lost_in_basis(context, window) for window in windows)
    return Measurement(
        residual,
        limit,
        f"The solver reports a residual of {float(found.residual):.1e}, but a second sweep finds "
        f"{residual:.1e}.",
        note=(
            f"{int(found.stats['iterations'])} iterations in {len(windows)} "
            f"window{'s' * (len(windows) > 1)}."
        ),
        cause="nondeterminism",
        data=data,
    )
