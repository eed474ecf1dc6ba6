"""Whether derivatives are right, from the operator's up to the gradient of a whole solve."""

import dataclasses
import math
import sys

import jax
import numpy as np

import twt
from twt.internal import SweepJacobian

from .._case import Case
from .._evidence.context import CheckContext, window_steps
from .._evidence.coupled.gradients import (
    derivative_terms,
    implicit_terms,
    kept_bytes,
    objective,
    objective_changes,
)
from .._evidence.coupled.solves import solution
from .._evidence.coupled.spectra import sampled_jacobians, spectra
from .._evidence.differences import DIFFERENCE_STEPS, best_difference
from .._evidence.limits import CONTRACTION, SAFETY
from .._evidence.norms import percent
from .._evidence.probes.derivatives import operator_mismatches, require_derivatives
from .._finding import Measurement, NotApplicable, Skip
from .per_module import for_each_type

_OPERATOR_LIMIT = 1e-4  # an adaptive operator's derivative ignores its steps, and is no better
_GRADIENT_LIMIT = 1e-6  # relative; about what central differences of a whole solve resolve
_UNDECIDED = 0.03  # uncertainty of a difference beyond which it judges nothing
_TAYLOR_RATE = 1.9  # a right gradient gives 2, and a wrong one 1
_FLAT = 0.02  # growth of the implicit gradient's memory that counts as none
_DEEPEST = 300  # unrolled sweeps; a solve that needs more is too near the boundary to compare
_MOST_BYTES = 2e9  # that an unrolled gradient may keep
_UNCERTAINTIES = 3  # a difference's error, in units of its estimated uncertainty
_AMPLIFICATION = 100  # of an error in one window, by the chain of windows
_CANCELLATION = 0.5  # the share of the digits that a product with the Jacobian must keep
_SPARE_SWEEPS = 4  # a derivative converges a few sweeps after its value
_DEPTH_STEP = 4  # each depth compiles, and a change of parameters should seldom need another
_NOMINAL_DEPTH = 8  # where unrolling does not converge, any depth shows how its memory grows
_DEEPER = 4  # the factor between the two depths at which memory is compared


@for_each_type
def operator_derivatives(context: CheckContext, key: str) -> Measurement:
    """The operator's derivatives in `x0`, `us` and `params` match central differences."""
    found = operator_mismatches(context, key)
    if broken := [name for name, (miss, _) in found.items() if not math.isfinite(miss)]:
        message = f"The operator's values are finite, but its derivative in `{broken[0]}` is not."
        return Measurement(math.nan, _OPERATOR_LIMIT, message, cause="nonfinite")
    limits = {
        name: _OPERATOR_LIMIT + _UNCERTAINTIES * uncertainty
        for name, (_, uncertainty) in found.items()
        if uncertainty < _UNDECIDED
    }
    if not limits:
        raise Skip("Finite differences of the operator do not converge at any step size.")
    name = max(limits, key=lambda name: found[name][0] / limits[name])
    message = (
        f"The operator's derivative in `{name}` is {percent(found[name][0])} off finite "
        "differences."
    )
    return Measurement(found[name][0], limits[name], message)


def _transpose_gap(jacobian: SweepJacobian, rng: np.random.Generator) -> float:
    """`|⟨w, J v⟩ − ⟨Jᵀ w, v⟩|` for random `v` and `w`, relative to the terms of that sum."""
    leaves = jax.tree.leaves(jacobian.x)
    peaks = [np.broadcast_to(np.abs(a).max((1, 2), keepdims=True), a.shape) for a in leaves]
    scale = np.concatenate([np.where(each > 0, each, 1).ravel() for each in peaks])
    v, w = (
        (rng.normal(size=scale.shape) * scale**power).astype(scale.dtype) for power in (1.0, -1.0)
    )
    terms = w * jacobian.products.forward(v[:, None])[:, 0]
    return float(abs(terms.sum() - jacobian.products.reverse(w) @ v) / (np.linalg.norm(terms) or 1))


def dot_product(context: CheckContext) -> Measurement:
    """Forward and reverse products with the sweep's Jacobian agree: ⟨w, J v⟩ = ⟨Jᵀ w, v⟩."""
    require_derivatives(context)
    rng, jacobians = (
        context.rng(),
        list(sampled_jacobians(context, window_steps(context), 0).values()),
    )
    if not jacobians[0].products.has_forward_mode():
        raise NotApplicable("The operator has reverse-mode derivatives only.")
    gaps = [_transpose_gap(jacobian, rng) for jacobian in jacobians]
    if np.isnan(gaps).any():
        raise Skip("The Jacobian is not finite.")
    limit = context.eps**_CANCELLATION
    return Measurement(max(gaps), limit, f"Forward and reverse mode disagree by {max(gaps):.1e}.")


def _inherited_error(context: CheckContext) -> float:
    """The relative error that an operator whose derivatives pass may hand on to the gradient."""
    misses = [
        miss for key in context.operators for miss, _ in operator_mismatches(context, key).values()
    ]
    return max(
        _GRADIENT_LIMIT,
        _AMPLIFICATION * context.rtol,
        _AMPLIFICATION * min(float(np.nanmax(misses, initial=0)), _OPERATOR_LIMIT),
    )


def _against_differences(context: CheckContext) -> tuple[float, float, float]:
    """The implicit derivative's relative miss, the difference's uncertainty, and its step."""
    terms = implicit_terms(context)
    slope = best_difference(DIFFERENCE_STEPS, *objective_changes(context))
    size = max(float(np.linalg.norm(terms)), abs(slope.value))
    return abs(terms.sum() - slope.value) / size, slope.uncertainty / size, slope.step


def finite_differences(context: CheckContext) -> Measurement:
    """The implicit gradient in `x0`, parameters and coupling matches central differences."""
    if not np.isfinite(implicit_terms(context)).all():
        message = "The implicit gradient is not finite: a derivative is not, or I − J is singular."
        return Measurement(math.nan, _GRADIENT_LIMIT, message, cause="nonfinite")
    miss, uncertainty, step = _against_differences(context)
    if not uncertainty < _UNDECIDED:
        raise Skip("Finite differences of the solve do not converge at any step size.")
    return Measurement(
        miss,
        _inherited_error(context) + _UNCERTAINTIES * uncertainty,
        f"The implicit gradient is {percent(miss)} off central differences.",
        note=f"At a relative step of {step:.0e}, chosen by measurement.",
    )


def taylor_remainder(context: CheckContext) -> Measurement:
    """What the gradient leaves unexplained of a change falls with the square of the change."""
    terms, (above, below, noise) = implicit_terms(context), objective_changes(context)
    slope = terms.sum()
    remainders = (
        np.abs(above - DIFFERENCE_STEPS * slope) + np.abs(below + DIFFERENCE_STEPS * slope)
    ) / 2
    resolved = np.flatnonzero(
        remainders
        > SAFETY * (noise + _inherited_error(context) * DIFFERENCE_STEPS * np.linalg.norm(terms))
    )
    if len(resolved) < 2:
        raise Skip("The remainder is not finite, or is lost in the solver's tolerance.")
    steps, remainders = DIFFERENCE_STEPS[resolved], remainders[resolved]
    rate = float((np.diff(np.log(remainders)) / np.diff(np.log(steps)))[-1])
    miss, uncertainty, _ = _against_differences(context)
    if rate < _TAYLOR_RATE and not miss > _inherited_error(context) + _UNCERTAINTIES * uncertainty:
        raise Skip(
            "The gradient matches differences, but the objective is not smooth enough for a rate."
        )
    message = f"The Taylor remainder falls at the rate {rate:.2f}, where a correct one gives 2."
    return Measurement(
        rate, _TAYLOR_RATE, message, at_least=True, data={"steps": steps, "remainders": remainders}
    )


def _depth(context: CheckContext) -> int:
    """Enough Picard sweeps for the value and its derivative to converge."""
    rho = float(np.max([each.rho for each in spectra(context).values()]))
    if not rho < CONTRACTION:
        raise NotApplicable(
            f"Unrolling is not valid past the contraction boundary, and ρ is {rho:.3g}."
        )
    used = int((~np.isnan(np.asarray(solution(context).history))).sum(1).max())
    to_converge = math.ceil(math.log(context.rtol) / math.log(max(rho, sys.float_info.min)))
    needed = 2 * used + _SPARE_SWEEPS + to_converge
    return min(_DEEPEST, _DEPTH_STEP * math.ceil(needed / _DEPTH_STEP))


def _affordable_depth(context: CheckContext) -> int:
    depth = _depth(context)
    if (needed := kept_bytes(context, twt.UnrolledAdjoint(depth), context.solver)) > _MOST_BYTES:
        raise Skip(f"Unrolling {depth} sweeps would keep {needed / 1e9:.1f} GB.")
    return depth


def unrolled_gradient(context: CheckContext) -> Measurement:
    """Inside the boundary, the implicit gradient equals the one through Picard sweeps."""
    implicit, depth = implicit_terms(context), _affordable_depth(context)
    unrolled = derivative_terms(context, twt.UnrolledAdjoint(depth))
    if unrolled is None:
        raise Skip(f"Unrolling is not valid, since {depth} Picard sweeps do not converge.")
    if not np.isfinite(implicit).all():
        raise Skip("The implicit gradient is not finite.")
    apart = float(np.linalg.norm(implicit - unrolled) / np.linalg.norm(implicit))
    message = (
        f"The implicit gradient is {percent(apart)} off the one through {depth} Picard sweeps."
    )
    return Measurement(apart, _inherited_error(context), message)


def gradient_memory(context: CheckContext) -> Measurement:
    """What the implicit gradient keeps is flat in the solver's depth; the unrolled one's grows."""
    objective(context)  # skips where there is no gradient
    try:
        depth = _depth(context)
    except Skip:
        depth = _NOMINAL_DEPTH
    solvers = (
        context.solver,
        dataclasses.replace(context.solver, max_steps=_DEEPER * context.solver.max_steps),
    )
    implicit = [kept_bytes(context, twt.ImplicitAdjoint(), solver) for solver in solvers]
    unrolled = _kept_by_unrolling(context, depth)
    text = (
        f"At four times the depth, implicit goes from {implicit[0] / 1e6:.2g} to "
        f"{implicit[1] / 1e6:.2g} MB, and unrolled from {unrolled[0] / 1e6:.3g} to "
        f"{unrolled[1] / 1e6:.3g} MB."
    )
    data = {"implicit": implicit, "unrolled": unrolled}
    if unrolled[1] < (1 + _FLAT) * unrolled[0]:
        # Rightly so if the sweep's Jacobian is constant. This system's is not.
        system = twt.systems.van_der_pol(2)
        nonlinear = CheckContext(Case(system, twt.Grid(0.1, 10)), context.seed)
        shallow, deep = _kept_by_unrolling(nonlinear, depth)
        if deep < (1 + _FLAT) * shallow:
            message = f"{text} Unrolling must keep every sweep, so its gradient leaves some out."
            return Measurement(deep / shallow - 1, _FLAT, message, at_least=True, data=data)
        text += " Here every sweep has the same Jacobian, so unrolling has nothing to keep."
    return Measurement(implicit[1] / implicit[0] - 1, _FLAT, text, note=text, data=data)


def _kept_by_unrolling(context: CheckContext, depth: int) -> list[int]:
    adjoints = twt.UnrolledAdjoint(depth), twt.UnrolledAdjoint(_DEEPER * depth)
    return [kept_bytes(context, adjoint, context.solver) for adjoint in adjoints]
