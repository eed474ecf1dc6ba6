"""Running the checks of one case in order, while its two slowest programs compile."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Sequence

from .._checks.registry import Check
from .._checks.registry import checks as all_checks
from .._evidence import programs
from .._evidence.context import CheckContext
from .._evidence.coupled.gradients import prepare_gradient
from .._evidence.coupled.solves import prepare_solve
from .._finding import Finding
from .findings import run
from .store import Shelf, store_for

# These find an operator that keeps state, so no solve may run before them.
_BEFORE_ANY_SOLVE = {
    "jax_build",
    "finite",
    "repeatable",
    "rollback",
    "compiled_equals_eager",
    "precision",
}
_OF_THE_GRADIENT = {"finite_differences", "taylor_remainder", "unrolled_gradient"}


def run_all(
    context: CheckContext,
    checks: Sequence[Check],
    watch: Callable[[list[Finding]], Iterable[Check]] | None = None,
    shelf: Shelf | None = None,
) -> list[Finding]:
    """The findings of `checks`. `watch` sees them grow, and yields each check in its turn."""
    store = store_for(context.system, shelf) if shelf and context.has_equations else None
    prepares = context.has_equations and any(check.name in _OF_THE_GRADIENT for check in checks)
    prepares &= not context.whole_case.adaptive
    findings = []
    with programs.session(store.lookup if store else None):
        for check in watch(findings) if watch else checks:
            if prepares:
                _prepare(context, check)
            findings.append(run(context, check))
    return findings


def scope(context: CheckContext, chosen: Sequence[Check]) -> str:
    """What the verdict leaves open."""
    selection = " Only the selected checks ran." * (len(chosen) < len(all_checks()))
    return (context.scope + selection).strip()


def _prepare(context: CheckContext, next_check: Check) -> None:
    # The checks meet any error again, and report it.
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        prepare_solve(context)
        if next_check.name not in _BEFORE_ANY_SOLVE:
            prepare_gradient(context)
