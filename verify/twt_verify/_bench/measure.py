"""Measuring cases: first all that compiles, and then the times, with nothing else running."""

import contextlib
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from twt.internal import NoDerivativeError

from .._case import Case
from .._checks.budget import coupled_error
from .._checks.budget.equations import require_room_for_reference
from .._evidence import programs
from .._evidence.context import CheckContext
from .._evidence.cost import boundary, gradient
from .._evidence.cost.solve import PlainSolve, plain_solve
from .._evidence.coupled.solves import solution
from .._evidence.measures import TOO_LONG_TO_REPEAT, median_seconds
from .._evidence.reference.horizon import horizon
from .._evidence.reference.solution import reference_solution
from .._figures import FIGURES, Row
from .._finding import Skip
from .._runner.findings import text_of
from .._runner.store import Shelf, store_for
from .leaderboard import Entry


def measure(case: Case) -> dict[str, float]:
    """Measure the error of a case, and what it costs.

    Args:
        case: The simulation to measure.

    Returns:
        The [figures](bench.md#the-figures) by name: `error`, `iterations`, `sweeps`, `runs`, `rho`,
        `boundary`, `memory`, `time`, `compile_time`, `gradient_error`, `adjoint_products`,
        `gradient_memory` and `gradient_time`. One that does not apply, or cannot be measured, is
        absent. If the solve fails, `error` is infinite and nothing is raised.

    Examples:
        >>> def run(ts, level, us, params):
        ...     return np.exp(-ts)[:, None], None
        >>> tank = twt.BlackBox(run, "linear", inputs=[], outputs=["level"])
        >>> system = twt.connect({"tank": tank}, {}, x0={"tank": None})
        >>> list(twt_verify.measure(twt_verify.Case(system, twt.Grid(1.0, 10))))
        ['error', 'iterations', 'sweeps', 'runs', 'time']
    """
    return measure_all([case])[0].figures


def measure_all(
    cases: Sequence[Case],
    watch: Callable[[Sequence[Case]], Iterable[Case]] = iter,
    shelf: Shelf | None = None,
    *,
    with_trials: bool = False,
) -> list[Row]:
    """A row for each case. `watch` yields each case as its turn comes."""
    shared: dict[Any, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a diverged solve is a result too
        measured = [_Measured(case, shared).gather(shelf, with_trials) for case in watch(cases)]
        calls = {(m, name): call for m in measured for name, call in m.to_time.items()}
        for (each, name), seconds in median_seconds(calls).items():
            each.row.figures[name] = seconds
    for row in (rows := [each.row for each in measured]):
        row.figures = {name: float(row.figures[name]) for name in FIGURES if name in row.figures}
    return rows


class _Measured:
    """One case. What does not depend on the solver is shared with cases that differ only in it."""

    def __init__(self, case: Case, shared: dict[Any, Any]) -> None:
        self._context, self._shared = CheckContext(case, 0, most_values=sys.maxsize), shared
        self.row, self.to_time = Row(case.name), {}

    def gather(self, shelf: Shelf | None, with_trials: bool) -> "_Measured":
        context, figures = self._context, self.row.figures
        store = store_for(context.system, shelf) if shelf and context.has_equations else None
        try:
            with context.session():
                self._solve(plain := plain_solve(context))
                with programs.session(store.lookup if store else None):
                    self._rest(plain, with_trials)
        except Exception as error:  # of a module or an operator
            figures["error"] = math.inf
            self.row.notes.append(f"The solve fails. {text_of(error)}")
        return self

    def _solve(self, plain: PlainSolve) -> None:
        figures = self.row.figures
        if self._context.has_equations and not self._context.whole_case.adaptive:
            self._context.knows(solution, plain.solution)
        if plain.program:
            figures |= {"memory": plain.program.peak_bytes(), "compile_time": plain.compile_seconds}
        if plain.failure:
            figures["error"] = math.inf
            self.row.notes.append(f"The solve fails. {plain.failure}")
        else:
            figures |= plain.counts
            if plain.run_seconds < TOO_LONG_TO_REPEAT:
                self.to_time["time"] = plain.again
            else:
                figures["time"] = plain.run_seconds

    def _rest(self, plain: PlainSolve, with_trials: bool) -> None:
        context, figures = self._context, self.row.figures
        truth = self._truth()
        if not plain.failure:
            with self._attempt("The error"):
                figures["error"] = coupled_error(context)
        case = context.case
        if plain.program is None or context.modules.has_boxes:
            return
        if isinstance(case, Entry) and not case.with_contraction:
            self.row.notes.append("ρ and the gradient are left out, since they take minutes.")
            return
        with ThreadPoolExecutor(1) as thread:
            finish = None
            if not plain.failure and (not isinstance(case, Entry) or case.with_gradient):
                with self._attempt("The gradient"):
                    finish = self._start_gradient(plain, truth, thread)
            with self._attempt("ρ"):
                self._contraction(with_trials)
            if finish:
                with self._attempt("The gradient"):
                    finish()

    def _start_gradient(
        self, plain: PlainSolve, truth: CheckContext | None, thread: ThreadPoolExecutor
    ) -> Callable[[], None]:
        """It compiles on `thread`, until the function that is returned is called."""
        context, figures = self._context, self.row.figures
        if truth is None:
            ys, grid = context.modules.by_type(plain.solution.ys), context.grid
            goal = gradient.MeanSquare.of(ys, grid.steps + 1, grid, context.modules.dtype)
        else:
            goal = gradient.true_objective(truth)
        compiling = thread.submit(gradient.traced_gradient(context, goal))

        def finish() -> None:
            products = self._for_any_solver(gradient.adjoint_products, goal)
            program = compiling.result()
            found = programs.on_host(program())
            if not all(np.isfinite(leaf).all() for leaf in found):
                figures["gradient_error"] = math.inf
                self.row.notes.append("The gradient is not finite.")
                return
            figures.update(adjoint_products=products, gradient_memory=program.peak_bytes())
            self.to_time["gradient_time"] = program
            if truth is not None:
                with self._attempt("The gradient's error"):
                    figures["gradient_error"] = gradient.gradient_error(truth, found)

        return finish

    def _truth(self) -> CheckContext | None:
        """The context that holds this system's reference, if it has one."""
        case = self._context.case
        if not self._context.has_equations or self._context.whole_case.adaptive:
            return None
        truth = self._shared.setdefault((id(case.system), case.grid), self._context)
        try:
            require_room_for_reference(truth)
            gradient.true_objective(truth)
        except Exception:  # the error's measurement meets it again, and reports it
            return None
        for evidence in (reference_solution, horizon):
            self._context.knows(evidence, evidence(truth))
        return truth

    def _contraction(self, with_trials: bool) -> None:
        spectrum = self._for_any_solver(boundary.worst_spectrum)
        self.row.figures["rho"] = spectrum.rho
        predicted = self._for_any_solver(boundary.predicted_boundary, spectrum)
        self.row.figures["boundary"] = predicted
        if with_trials:
            self.row.trials = self._for_any_solver(boundary.picard_trials, predicted)

    def _for_any_solver(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        # Two solvers may find different fixed points, whose errors then differ.
        case, error = self._context.case, f"{self.row.figures.get('error', math.nan):.2e}"
        key = compute, id(case.system), case.grid, id(case.operator), case.window, error
        if key not in self._shared:
            self._shared[key] = compute(self._context, *arguments)
        return self._shared[key]

    @contextlib.contextmanager
    def _attempt(self, what: str) -> Iterator[None]:
        try:
            yield
        except NoDerivativeError:  # the figure does not apply
            pass
        except Exception as error:
            why = str(error) if isinstance(error, Skip) else text_of(error)
            self.row.notes.append(f"{what} was not measured. {why}")
