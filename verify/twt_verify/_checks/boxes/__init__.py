"""The checks in the form that needs no equation, by the names that they have in the registry."""

from collections.abc import Callable

from ..._context import CheckContext
from ..._finding import Measurement
from . import accuracy, soundness, timing, windows

WITHOUT_EQUATION: dict[str, Callable[[CheckContext], Measurement]] = {
    check.__name__: check
    for check in (
        soundness.finite,
        soundness.repeatable,
        soundness.rollback,
        soundness.precision,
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
        accuracy.error_budget,
    )
}
