"""The same solve with integrators in place of learned operators, which splits the error."""

import math
from typing import Any

from jaxtyping import Array, PyTree

import twt

from ..bases import is_exact_on_samples
from ..context import CheckContext, cached, window_steps
from ..probes.exact import stiffness
from ..reference.equations import Waveforms
from .solves import outputs, solve_with

_MOST_SUBSTEPS = 64  # beyond which an implicit method is cheaper


def substeps(context: CheckContext, key: str) -> int:
    """As many as keep RK4 accurate on the fastest mode, and at most `_MOST_SUBSTEPS`."""
    return min(_MOST_SUBSTEPS, max(1, math.ceil(stiffness(context, key))))


def exact_operator(
    context: CheckContext, key: str, convention: str, factor: int = 1
) -> twt.AbstractOperator:
    if stiffness(context, key) > _MOST_SUBSTEPS:
        import diffrax  # slow to import, seldom needed

        return twt.Diffrax(diffrax.Kvaerno5(), convention=convention)
    return twt.RK4(convention, factor * substeps(context, key))


class InBasis(twt.AbstractOperator):
    """An operator on samples, made to work through another operator's basis."""

    inner: twt.AbstractOperator
    basis: Any

    @property
    def convention(self) -> str:
        return self.inner.convention

    def __call__(self, dynamics: Any, ts: Array, x0: Array, us: Array, params: PyTree) -> Any:
        ys, x1 = self.inner(dynamics, ts, x0, self.basis.decode(us, len(ts)), params)
        return self.basis.encode(ys), x1


@cached
def with_exact_operators(context: CheckContext) -> Waveforms | None:
    """The solve with an integrator on samples in place of each learned or projected operator."""
    if all(is_exact_on_samples(operator) for operator in context.operators.values()):
        return outputs(context)
    return _stable_integrators(context)[1]


@cached
def _stable_integrators(context: CheckContext) -> tuple[dict[str, Any], Waveforms | None]:
    """Probes of a long window can miss its stiffest moment, so the substeps may have to grow."""
    operators, ys = {}, None
    for factor in (1, 4, 16):
        operators = {
            key: op
            if is_exact_on_samples(op)
            else exact_operator(context, key, op.convention, factor)
            for key, op in context.operators.items()
        }
        if (ys := solve_with(context, operators, context.grid, None, None)) is not None:
            break
    return operators, ys


@cached
def with_exact_operators_in_basis(context: CheckContext) -> Waveforms | None:
    bases = {key: operator.basis for key, operator in context.operators.items()}
    if all(isinstance(basis, twt.Samples) for basis in bases.values()):
        return with_exact_operators(context)
    operators = {
        key: op if isinstance(bases[key], twt.Samples) else InBasis(inner=op, basis=bases[key])
        for key, op in _stable_integrators(context)[0].items()
    }
    attempts = (
        solve_with(context, operators, context.grid, window_steps(context), solver)
        for solver in (twt.Picard(), twt.Newton())
    )
    return next((ys for ys in attempts if ys is not None), None)
