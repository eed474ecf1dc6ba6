"""How far the coupled solution is from the truth, and why."""

import math
from typing import Any

import jax
import numpy as np

import twt

from .._evidence.bench import bench, is_latent
from .._evidence.compiling import quickly
from .._evidence.errors import percent
from .._evidence.ideal import response
from .._evidence.noise import flatten
from .._evidence.solves import (
    OWN_TOLERANCE,
    halving_change,
    join,
    outputs,
    replay,
    solution,
    substeps,
    window_steps,
    with_exact_operators,
    with_exact_operators_in_basis,
)
from .._evidence.truth import Waveforms, distance, horizon, truth
from .._finding import Measurement, Skip
from .._trial import Trial

_SHARES = {"discretisation": "order", "representation": "representation", "learning": "accuracy"}
_ESTIMATE_SLACK = 5  # halving the step shows at least half of the error where all is smooth
_PLOTTED_MODULES, _PLOTTED_SAMPLES = 3, 500


def _between(trial: Trial, ys: Waveforms | None, reference: Waveforms | None) -> float:
    return math.nan if ys is None or reference is None else distance(trial, ys, reference)


@quickly
def _project(basis: twt.Chebyshev, ys: np.ndarray) -> Any:
    return jax.vmap(lambda y: basis.decode(basis.encode(y), len(y)))(ys)


def representation(trial: Trial) -> Measurement:
    """An exact operator in the same basis stays within the case's tolerance."""
    if all(isinstance(op.basis, twt.Samples) for op in trial.operators.values()):
        raise Skip("The operator works on samples.")
    lost = _between(trial, with_exact_operators_in_basis(trial), with_exact_operators(trial))
    if math.isnan(lost):  # no such solve converges, so look at the true waveforms alone
        exact, steps = truth(trial), window_steps(trial)
        spans = [slice(start, start + steps + 1) for start in range(0, len(exact.ts) - 1, steps)]
        parts = [
            {k: _project(op.basis, exact.ys[k][:, span]) for k, op in trial.operators.items()}
            for span in spans
        ]
        lost = distance(trial, join(parts), exact.ys)
    return Measurement(
        lost,
        trial.case.tolerance,
        f"Even an exact operator is off by {percent(lost)} when it works in this basis.",
    )


def error_budget(trial: Trial) -> Measurement:
    """The error against a tight diffrax solution is within the case's tolerance."""
    ys, exact = outputs(trial), truth(trial).ys
    plain, projected = with_exact_operators(trial), with_exact_operators_in_basis(trial)
    shares = {
        "discretisation": _between(trial, plain, exact),
        "representation": _between(trial, projected, plain),
        "learning": _between(trial, ys, projected or plain) if trial.learned else 0.0,
    }
    total = distance(trial, ys, exact)
    uncoupled = join([window.ys for window in replay(trial, ys, strength=0.0)])
    budget = {"residual": float(solution(trial).residual), **shares, "total": total}
    budget["feedforward"] = distance(trial, uncoupled, exact)
    largest = max(shares, key=lambda name: np.nan_to_num(shares[name]))
    return Measurement(
        total,
        trial.case.tolerance,
        f"The solve is off by {percent(total)} at a residual of {budget['residual']:.0e}. The "
        f"largest share is {largest}, {percent(shares[largest])}. {horizon(trial).remark}".strip(),
        note=horizon(trial).remark,
        cause=_SHARES[largest],
        data={"budget": budget, "trajectories": _excerpt(trial, ys)},
    )


def _excerpt(trial: Trial, ys: Waveforms) -> dict[str, object]:
    exact = truth(trial)
    kept = slice(0, len(exact.ts), -(-len(exact.ts) // _PLOTTED_SAMPLES))
    return {
        "ts": exact.ts[kept],
        "solved": {key: y[:_PLOTTED_MODULES, kept, 0] for key, y in ys.items()},
        "reference": {key: y[:_PLOTTED_MODULES, kept, 0] for key, y in exact.ys.items()},
    }


@quickly
def _monolithic(system: twt.System, grid: twt.Grid, convention: str, substeps: int) -> object:
    return twt.integrate(system, grid, convention, substeps, throw=False).ys


def _held_rk4_substeps(trial: Trial) -> int | None:
    """The substeps of RK4 on a held input, if every operator answers as that does."""
    count = getattr(next(iter(trial.operators.values())), "substeps", 1)
    for key, operator in trial.operators.items():
        if operator.convention != "start" or is_latent(trial, key) or not isinstance(count, int):
            return None
        answer, rk4 = (
            response(trial, key),
            bench(trial, key).but(operator=twt.RK4("start", count)).run(),
        )
        if not np.abs(flatten(answer, rk4) - flatten(rk4, rk4)).max() < 100 * trial.eps:
            return None
    return count


def matches_monolithic(trial: Trial) -> Measurement:
    """Relaxation equals coupled RK4: to round-off under "start", else to discretisation error."""
    if trial.learned:
        raise Skip("A learned operator is held to the case's tolerance instead.")
    ys, growth = outputs(trial), horizon(trial).growth
    # Each window may stop at the solver's tolerance, and those errors add up.
    converged = max(float(solution(trial).residual), 10 * trial.eps) * trial.grid.steps
    if count := _held_rk4_substeps(trial):
        apart = distance(
            trial, ys, trial.by_type(_monolithic(trial.system, trial.grid, "start", count))
        )
        message = f"The same scheme, solved monolithically, differs by {apart:.1e}."
        return Measurement(apart, 10 * converged * growth, message)
    count = max(substeps(trial, key) for key in trial.operators)
    coupled = trial.by_type(_monolithic(trial.system, trial.grid, "stages", count))
    own = distance(trial, coupled, truth(trial).ys)
    if not own <= trial.case.tolerance:
        raise Skip("Coupled RK4 is itself unstable or inexact on this grid.")
    apart, limit = (
        distance(trial, ys, coupled),
        (OWN_TOLERANCE + converged) * growth + _ESTIMATE_SLACK * own,
    )
    if apart > limit:  # only now worth a further solve
        change = halving_change(trial)
        if change is None:
            raise Skip("The solve with half the step, which sets the limit, does not converge.")
        limit += _ESTIMATE_SLACK * change
    message = (
        f"The solve is {percent(apart)} from coupled RK4, and a shorter step does not close the "
        "gap."
    )
    return Measurement(apart, limit, message)
