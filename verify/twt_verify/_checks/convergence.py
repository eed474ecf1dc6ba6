"""Whether the solver can converge here, and whether it did."""

import numpy as np

import twt
from twt._eigen import gain, restrict
from twt._spectrum import instants

from .._evidence.compiling import quickly
from .._evidence.errors import error, ratio, size
from .._evidence.gradients import is_black_box
from .._evidence.solves import Window, at_fixed_point, outputs, replay, solution, window_steps
from .._evidence.spectra import sites, spectra
from .._finding import Measurement, Skip
from .._trial import Trial

_CAUSES = ((twt.RESULTS.nonfinite, "nonfinite"), (twt.RESULTS.stalled, "precision"))
_PLOTTED_WINDOWS = 12


def margin(trial: Trial) -> Measurement:
    """The spectral radius of the sweep's Jacobian is below 1, if the solver is Picard."""
    found = spectra(trial)
    start = max(found, key=lambda start: found[start].rho)
    rho, settled = found[start].rho, all(each.converged for each in found.values())
    data = {
        "starts": list(found),
        "rho": [s.rho for s in found.values()],
        "gain": [s.gain for s in found.values()],
    }
    if is_black_box(trial) and solution(trial).successful and rho >= 1:
        settled = False  # finite differences of a noisy operator
    if np.isnan(data["rho"]).any():
        raise Skip("The Jacobian is not finite.")
    # Damping and the other solvers can converge past the boundary, and the solve shows if they did.
    bound = isinstance(trial.solver, twt.Picard) and (
        trial.solver.damping == 1 or not solution(trial).successful
    )
    if bound and not settled and (rho >= 1) == bool(solution(trial).successful):
        raise Skip(f"The estimate of ρ, {rho:.3g}, did not converge.")
    note = (
        f"Picard's boundary lies near {float(f'{1 / rho:.2g}'):g} times this coupling."
        if rho
        else ""
    )
    if rho >= 1:
        note = f"Past Picard's boundary, which {type(trial.solver).__name__} need not respect."
    message = (
        f"The sweep's spectral radius is {rho:.3g} at t = {start:.4g}, and Picard needs it below 1."
    )
    if found[start].causal:
        message += " The operator is causal, so a shorter window does not help."
    remark = "" if settled else " The estimate did not converge."
    return Measurement(rho, 1.0 if bound else np.inf, message, note=note + remark, data=data)


def transient_gain(trial: Trial) -> Measurement:
    """A causal sweep's transient growth, which ρ does not show, does not defeat the solver."""
    found, steps = spectra(trial), window_steps(trial)
    if not all(each.causal for each in found.values()):
        why = "too noisy to show causality" if is_black_box(trial) else "not causal"
        raise Skip(f"The operator is {why}, so `margin` decides.")
    if not max(each.rho for each in found.values()) < 1:
        raise Skip("No window length tames a spectral radius of 1 or more.")
    matrices = [(site.jacobian(), instants(site.x)) for site in sites(trial, steps)]

    def largest(length: int) -> float:
        return max(
            gain(restrict(m, np.flatnonzero(times <= length))).value for m, times in matrices
        )

    growth, tame = largest(steps), steps
    while tame > 1 and largest(tame) >= 1:
        tame //= 2
    advice = f"Windows of about {tame} steps bring it below 1." if growth >= 1 else ""
    if growth >= 1 and largest(tame) >= 1:
        advice = "Only a shorter step brings it below 1."
    return Measurement(
        growth,
        np.inf if solution(trial).successful else 1.0,
        f"One sweep over {steps} steps can amplify an error {growth:.3g}-fold, and the solve "
        f"fails. {advice}",
        note=advice,
    )


def _residual(window: Window, other: Window | None = None) -> float:
    pairs = zip(window.ys.values(), (other.ys if other else window.given).values(), strict=True)
    return float(np.max([ratio(size(a - b), np.maximum(size(a), size(b))).max() for a, b in pairs]))


@quickly
def _round_trip(operators: dict[str, twt.AbstractOperator], ys: dict[str, np.ndarray]) -> object:
    through = lambda basis, y: basis.decode(basis.encode(y), len(y))  # noqa: E731
    return {
        key: through(op.basis, ys[key].swapaxes(0, 1)).swapaxes(0, 1)
        for key, op in operators.items()
    }


def converges(trial: Trial) -> Measurement:
    """The solve converges, and a sweep written apart from the core's confirms its residual."""
    found = solution(trial)
    history = np.asarray(found.history)
    window = max(0, int(found.stats["failed_window"]))
    rows = sorted({*np.linspace(0, len(history) - 1, _PLOTTED_WINDOWS).astype(int), window})
    data = {
        "history": [
            row[: np.flatnonzero(~np.isnan(row)).max(initial=0) + 1] for row in history[rows]
        ]
    }
    if not found.successful:
        start = trial.grid.t0 + window * window_steps(trial) * trial.grid.dt
        cause = next((name for result, name in _CAUSES if found.result == result), "contraction")
        message = (
            f"The solve fails in window {window}, from t = {start:.4g}. {twt.RESULTS[found.result]}"
        )
        residual = float(found.residual)
        return Measurement(
            residual if residual > trial.rtol else np.nan,
            trial.rtol,
            message,
            cause=cause,
            data=data,
        )
    windows = at_fixed_point(trial)
    residual = float(np.max([_residual(window) for window in windows]))
    # With `atol` a solve may stop at a residual above `rtol`, which it then reports.
    limit = 2 * max(trial.rtol, float(found.residual) * (trial.solver.atol > 0)) + 100 * trial.eps
    if not residual <= limit:
        # Round-off grows in a module that is unstable on its own, and a basis loses some of `ys`.
        twins = replay(trial, outputs(trial), nudge=100 * trial.eps)
        limit += 10 * float(
            np.nanmax([_residual(*pair) for pair in zip(windows, twins, strict=True)], initial=0)
        )
        limit += 100 * max(error(_round_trip(trial.operators, w.given), w.given) for w in windows)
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
