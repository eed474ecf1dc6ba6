"""Whether derivatives are right, from the operator's up to the gradient of a whole solve."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

import twt
from twt._solvers.norms import dot
from twt._spectrum import sweep_outputs

from .._evidence.compiling import quickly
from .._evidence.errors import percent
from .._evidence.gradients import (
    STEPS,
    best_slope,
    derivative_terms,
    implicit_terms,
    kept_bytes,
    ladder,
    objective,
    operator_mismatches,
    require_derivatives,
)
from .._evidence.solves import solution, window_steps
from .._evidence.spectra import sites, spectra
from .._finding import Measurement, Skip
from .._trial import Trial
from .per_type import for_each_type

_OPERATOR_LIMIT = 1e-4  # an adaptive operator's derivative ignores its steps, and is no better
_GRADIENT_LIMIT = 1e-6
_UNDECIDED = 0.03  # uncertainty of a difference beyond which it judges nothing
_TAYLOR_RATE = 1.9
_FLAT = 0.02  # growth of the implicit gradient's memory
_DEEPEST = 300  # unrolled sweeps
_MOST_BYTES = 2e9  # that an unrolled gradient may keep


@for_each_type
def operator_derivatives(trial: Trial, key: str) -> Measurement:
    """The operator's derivatives in `x0`, `us` and `params` match central differences."""
    found = operator_mismatches(trial, key)
    if broken := [name for name, (miss, _) in found.items() if not math.isfinite(miss)]:
        message = f"The operator's values are finite, but its derivative in `{broken[0]}` is not."
        return Measurement(math.nan, _OPERATOR_LIMIT, message, cause="nonfinite")
    limits = {
        name: _OPERATOR_LIMIT + 3 * doubt
        for name, (_, doubt) in found.items()
        if doubt < _UNDECIDED
    }
    if not limits:
        raise Skip("Differences of the operator settle at no step.")
    name = max(limits, key=lambda name: found[name][0] / limits[name])
    message = (
        f"The operator's derivative in `{name}` is {percent(found[name][0])} off its own values' "
        "slope."
    )
    return Measurement(found[name][0], limits[name], message)


@quickly
def _both_ways(sweep: Any, x: Any, v: Any, w: Any) -> Any:
    forward = jax.jvp(lambda x: sweep_outputs(sweep, x), (x,), (v,))[1]
    (reverse,) = jax.vjp(lambda x: sweep_outputs(sweep, x), x)[1](w)
    terms = jax.tree.map(lambda a, b: a * b, w, forward)
    return dot(w, forward), dot(reverse, v), dot(terms, terms) ** 0.5


def dot_product(trial: Trial) -> Measurement:
    """Forward and reverse products with the sweep's Jacobian agree: ⟨w, J v⟩ = ⟨Jᵀ w, v⟩."""
    require_derivatives(trial)
    rng, gaps = trial.rng(), [0.0]
    for _, sweep, x in sites(trial, window_steps(trial)):
        sizes = jax.tree.map(
            lambda a: np.where(
                a.any((1, 2), keepdims=True), np.abs(a).max((1, 2), keepdims=True), 1
            ),
            x,
        )
        v, w = (
            jax.tree.map(
                lambda a, s, p=power: (rng.normal(size=a.shape) * s**p).astype(a.dtype), x, sizes
            )
            for power in (1.0, -1.0)
        )
        try:
            forward, reverse, scale = _both_ways(sweep, x, v, w)
        except TypeError as error:
            if "forward-mode" not in str(error):
                raise
            raise Skip("The operator has reverse-mode derivatives only.") from error
        gaps.append(float(abs(forward - reverse) / (scale or 1)))
    if np.isnan(gaps).any():
        raise Skip("The Jacobian is not finite.")
    limit = trial.eps**0.5  # half the digits, since a product may cancel heavily
    return Measurement(max(gaps), limit, f"Forward and reverse mode disagree by {max(gaps):.1e}.")


def _inherited(trial: Trial) -> float:
    """The relative error that an operator whose derivatives pass may hand on to the gradient."""
    misses = [
        miss for key in trial.operators for miss, _ in operator_mismatches(trial, key).values()
    ]
    return max(
        _GRADIENT_LIMIT,
        100 * trial.rtol,
        100 * min(float(np.nanmax(misses, initial=0)), _OPERATOR_LIMIT),
    )


def _against_differences(trial: Trial) -> tuple[float, float, float]:
    """The implicit derivative's relative miss, the difference's uncertainty, and its step."""
    terms, slope = implicit_terms(trial), best_slope(STEPS, *ladder(trial))
    size = max(float(np.linalg.norm(terms)), abs(slope.value))
    return abs(terms.sum() - slope.value) / size, slope.uncertainty / size, slope.step


def finite_differences(trial: Trial) -> Measurement:
    """The implicit gradient in `x0`, parameters and coupling matches central differences."""
    if not np.isfinite(implicit_terms(trial)).all():
        message = "The implicit gradient is not finite: a derivative is not, or I − J is singular."
        return Measurement(math.nan, _GRADIENT_LIMIT, message, cause="nonfinite")
    miss, doubt, step = _against_differences(trial)
    if not doubt < _UNDECIDED:
        raise Skip("Differences of the solve settle at no step.")
    return Measurement(
        miss,
        _inherited(trial) + 3 * doubt,
        f"The implicit gradient is {percent(miss)} off central differences.",
        note=f"At a relative step of {step:.0e}, chosen by measurement.",
    )


def taylor_remainder(trial: Trial) -> Measurement:
    """What the gradient leaves unexplained of a change falls with the square of the change."""
    terms, (above, below, noise) = implicit_terms(trial), ladder(trial)
    slope = terms.sum()
    remainders = (np.abs(above - STEPS * slope) + np.abs(below + STEPS * slope)) / 2
    resolved = np.flatnonzero(
        remainders > 10 * (noise + _inherited(trial) * STEPS * np.linalg.norm(terms))
    )
    if len(resolved) < 2:
        raise Skip("The remainder is not finite, or is lost in the solver's tolerance.")
    steps, remainders = STEPS[resolved], remainders[resolved]
    rate = float((np.diff(np.log(remainders)) / np.diff(np.log(steps)))[-1])
    miss, doubt, _ = _against_differences(trial)
    if rate < _TAYLOR_RATE and not miss > _inherited(trial) + 3 * doubt:
        raise Skip(
            "The gradient matches differences, but the objective is not smooth enough for a rate."
        )
    message = f"The Taylor remainder falls at the rate {rate:.2f}, where a right gradient gives 2."
    return Measurement(
        rate, _TAYLOR_RATE, message, at_least=True, data={"steps": steps, "remainders": remainders}
    )


def _depth(trial: Trial) -> int:
    """Enough Picard sweeps for the value and its derivative to converge."""
    rho = float(np.max([each.rho for each in spectra(trial).values()]))
    if not rho < 1:
        raise Skip(f"Unrolling is not valid past the contraction boundary, and ρ is {rho:.3g}.")
    used = int((~np.isnan(np.asarray(solution(trial).history))).sum(1).max())
    return min(
        _DEEPEST, 2 * used + 4 + math.ceil(math.log(trial.rtol) / math.log(max(rho, 1e-300)))
    )


def unrolled_gradient(trial: Trial) -> Measurement:
    """Inside the boundary, the implicit gradient equals the one through Picard sweeps."""
    implicit, depth = implicit_terms(trial), _depth(trial)
    if (needed := kept_bytes(trial, twt.UnrolledAdjoint(depth), trial.solver)) > _MOST_BYTES:
        raise Skip(f"Unrolling {depth} sweeps would keep {needed / 1e9:.1f} GB.")
    unrolled = derivative_terms(trial, twt.UnrolledAdjoint(depth))
    if unrolled is None:
        raise Skip(f"Unrolling is not valid, since {depth} Picard sweeps do not converge.")
    if not np.isfinite(implicit).all():
        raise Skip("The implicit gradient is not finite.")
    apart = float(np.linalg.norm(implicit - unrolled) / np.linalg.norm(implicit))
    message = (
        f"The implicit gradient is {percent(apart)} off the one through {depth} Picard sweeps."
    )
    return Measurement(apart, _inherited(trial), message)


def gradient_memory(trial: Trial) -> Measurement:
    """What the implicit gradient keeps is flat in the solver's depth; the unrolled one's grows."""
    objective(trial)  # skips where there is no gradient
    try:
        depth = _depth(trial)
    except Skip:
        depth = 8
    solvers = trial.solver, dataclasses.replace(trial.solver, max_steps=4 * trial.solver.max_steps)
    implicit = [kept_bytes(trial, twt.ImplicitAdjoint(), solver) for solver in solvers]
    unrolled = [kept_bytes(trial, twt.UnrolledAdjoint(n), trial.solver) for n in (depth, 4 * depth)]
    text = (
        f"At four times the depth, implicit goes from {implicit[0] / 1e6:.2g} to "
        f"{implicit[1] / 1e6:.2g} MB, and unrolled from {unrolled[0] / 1e6:.3g} to "
        f"{unrolled[1] / 1e6:.3g} MB."
    )
    data = {"implicit": implicit, "unrolled": unrolled}
    return Measurement(implicit[1] / implicit[0] - 1, _FLAT, text, note=text, data=data)
