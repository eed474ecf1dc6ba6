"""The checks in the form that needs no equation, by the names that they have in the registry."""

from collections.abc import Callable

from ..._evidence.context import CheckContext
from ..._finding import Measurement
from . import accuracy, budget, declarations, learned, soundness, timing, windows

WITHOUT_EQUATION: dict[str, Callable[[CheckContext], Measurement]] = {
    check.__name__: check
    for check in (
        soundness.finite,
        soundness.repeatable,
        soundness.rollback,
        soundness.precision,
        declarations.declared_values,
        declarations.internal_step,
        declarations.discrete_outputs,
        learned.coverage,
        accuracy.forcing,
        windows.step_size,
        timing.feedthrough,
        timing.output_timing,
        timing.convention,
        timing.causality,
        windows.handover,
        windows.clock,
        timing.input_timing,
        accuracy.order,
        accuracy.converges,
        learned.isolated_error,
        budget.error_budget,
    )
}
