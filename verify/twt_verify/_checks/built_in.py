"""The built-in checks, with the causes that each can name.

Checks run from most to least specific: no fault of a later one trips an earlier one. So the first
failure is the root cause.
"""

from collections.abc import Callable

from .._evidence.context import CheckContext
from .._finding import Measurement
from . import (
    accuracy,
    boxes,
    convergence,
    derivatives,
    equation,
    forcing,
    learned,
    soundness,
    timing,
    windows,
)

BUILT_IN: dict[Callable[[CheckContext], Measurement], tuple[str, ...]] = {
    # Does the operator give one clean answer at all?
    soundness.jax_build: ("nondeterminism",),
    soundness.finite: ("nonfinite",),
    soundness.repeatable: ("nondeterminism",),
    boxes.soundness.rollback: ("handover",),
    soundness.compiled_equals_eager: ("nondeterminism",),
    soundness.precision: ("precision",),
    # Does it declare what the solve must know?
    boxes.declarations.declared_values: ("declaration",),
    boxes.declarations.internal_step: ("declaration",),
    boxes.declarations.discrete_outputs: ("declaration",),
    # Was it made for this case?
    learned.trained_equation: ("dynamics",),
    learned.coverage: ("coverage",),
    accuracy.representation: ("representation",),
    forcing.forcing: ("resolution",),
    # Does it put things at the right times?
    windows.step_size: ("time",),
    boxes.timing.feedthrough: ("convention",),
    timing.output_timing: ("delay", "causality"),
    timing.convention: ("convention",),
    timing.causality: ("causality",),
    windows.handover: ("handover",),
    windows.clock: ("time",),
    timing.input_timing: ("delay", "causality"),
    # Does it solve the right equation, and well?
    equation.field: ("dynamics",),
    equation.output: ("dynamics",),
    learned.learned_equation: ("dynamics",),
    equation.order: ("order",),
    derivatives.operator_derivatives: ("derivative", "nonfinite"),
    # Does the coupled solve converge, and to the reference?
    convergence.margin: ("contraction",),
    convergence.transient_gain: ("contraction",),
    convergence.converges: (
        "contraction",
        "precision",
        "nonfinite",
        "nondeterminism",
        "resolution",
    ),
    learned.isolated_error: ("accuracy", "coverage"),
    accuracy.error_budget: (
        "order",
        "representation",
        "accuracy",
        "resolution",
        "precision",
        "coverage",
        "own_step",
    ),
    windows.windows_agree: ("handover",),
    accuracy.matches_monolithic: ("dynamics",),
    # Can its gradients be trusted?
    learned.composability: ("derivative",),
    learned.closed_over_values: ("derivative",),
    derivatives.dot_product: ("derivative",),
    derivatives.finite_differences: ("derivative", "nonfinite"),
    derivatives.taylor_remainder: ("derivative",),
    derivatives.unrolled_gradient: ("derivative",),
    derivatives.gradient_memory: ("derivative",),
}
