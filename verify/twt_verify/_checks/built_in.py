"""The built-in checks, with the cases that each is for and the causes that it can name.

Checks run from most to least specific: no fault of a later one trips an earlier one. So the first
failure is the root cause.
"""

from collections.abc import Callable

from .._evidence.context import CheckContext
from .._finding import Measurement
from . import (
    accuracy,
    baseline,
    budget,
    convergence,
    coverage,
    declarations,
    derivatives,
    equation,
    forcing,
    learned,
    order,
    soundness,
    timing,
    windows,
)

# Cases whose modules all have equations, those whose modules can only be run, or both.
EQUATIONS, BOXES, ANY = "equations", "boxes", "any"

BUILT_IN: list[tuple[Callable[[CheckContext], Measurement], str, tuple[str, ...]]] = [
    # Does each module give one clean answer at all?
    (soundness.jax_build, EQUATIONS, ("nondeterminism",)),
    (soundness.finite, ANY, ("nonfinite",)),
    (soundness.repeatable, ANY, ("nondeterminism",)),
    (soundness.rollback, BOXES, ("handover",)),
    (soundness.compiled_equals_eager, EQUATIONS, ("nondeterminism",)),
    (soundness.precision, ANY, ("precision",)),
    # Does it declare what the solve must know?
    (declarations.declared_values, BOXES, ("declaration",)),
    (declarations.internal_step, BOXES, ("declaration",)),
    (declarations.discrete_outputs, BOXES, ("declaration",)),
    # Was it made for this case?
    (learned.trained_equation, EQUATIONS, ("dynamics",)),
    (coverage.coverage, ANY, ("coverage",)),
    (accuracy.representation, EQUATIONS, ("representation",)),
    (forcing.forcing, ANY, ("resolution",)),
    # Does it put things at the right times?
    (windows.step_size, ANY, ("time",)),
    (timing.feedthrough, BOXES, ("convention",)),
    (timing.output_timing, ANY, ("delay", "causality")),
    (timing.convention, ANY, ("convention",)),
    (timing.causality, ANY, ("causality",)),
    (windows.handover, ANY, ("handover",)),
    (windows.clock, ANY, ("time",)),
    (timing.input_timing, ANY, ("delay", "causality")),
    # Does it solve the right equation, and well?
    (equation.field, EQUATIONS, ("dynamics",)),
    (equation.output, EQUATIONS, ("dynamics",)),
    (learned.learned_equation, EQUATIONS, ("dynamics",)),
    (order.order, ANY, ("order",)),
    (derivatives.operator_derivatives, EQUATIONS, ("derivative", "nonfinite")),
    # Does the coupled solve converge, and to the reference?
    (convergence.margin, EQUATIONS, ("contraction",)),
    (convergence.transient_gain, EQUATIONS, ("contraction",)),
    (
        convergence.converges,
        ANY,
        ("contraction", "precision", "nonfinite", "nondeterminism", "resolution"),
    ),
    (learned.isolated_error, ANY, ("accuracy", "coverage")),
    (
        budget.error_budget,
        ANY,
        ("order", "representation", "accuracy", "resolution", "precision", "coverage", "own_step"),
    ),
    (accuracy.windows_agree, ANY, ("handover",)),
    (accuracy.matches_monolithic, EQUATIONS, ("dynamics",)),
    # Can its gradients be trusted?
    (learned.composability, EQUATIONS, ("derivative",)),
    (learned.closed_over_values, EQUATIONS, ("derivative",)),
    (derivatives.dot_product, EQUATIONS, ("derivative",)),
    (derivatives.finite_differences, EQUATIONS, ("derivative", "nonfinite")),
    (derivatives.taylor_remainder, EQUATIONS, ("derivative",)),
    (derivatives.unrolled_gradient, EQUATIONS, ("derivative",)),
    (derivatives.gradient_memory, EQUATIONS, ("derivative",)),
    # Is it what it was?
    (baseline.baseline, ANY, ("regression",)),
]

# For a solve to a tolerance: these judge it, these do not apply, and the rest probe its modules.
OF_THE_RESULT = {budget.error_budget, baseline.baseline}
OF_AN_EVEN_GRID = {
    forcing.forcing,
    convergence.margin,
    convergence.transient_gain,
    convergence.converges,
    accuracy.matches_monolithic,
    derivatives.dot_product,
    derivatives.finite_differences,
    derivatives.taylor_remainder,
    derivatives.unrolled_gradient,
    derivatives.gradient_memory,
}
