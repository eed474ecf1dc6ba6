"""The whole case's solve, exactly as a user would call it."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental.compilation_cache import compilation_cache

import twt
from twt.internal import Modules, Plan

from ..._case import Case
from ..adaptive import solve_adaptively
from ..boxes.solves import solved, with_copied_states
from ..context import CheckContext, cached
from ..measures import Compiled, compile_on, default_device
from ..programs import on_host

COUNTS = ("iterations", "sweeps", "runs")


class PlainSolve(NamedTuple):
    solution: twt.Solution
    failure: str  # the cause and the remedy, if it failed
    again: Callable[[], Any]
    program: Compiled | None = None  # unless it runs in Python
    compile_seconds: float = 0.0
    run_seconds: float = 0.0  # of the program's first run

    @property
    def counts(self) -> dict[str, int]:
        stats = self.solution.stats
        return {name: int(stats[name]) for name in COUNTS if name in stats}


def arguments_of(case: Case, **options: Any) -> tuple[Any, ...]:
    """For `solve`."""
    given = {"operator": case.operator, "solver": case.solver, "window": case.window}
    return case.system, case.grid, given | options


def solve(system: twt.System, grid: twt.Grid, options: dict[str, Any]) -> twt.Solution:
    return twt.solve(system, grid, throw=False, progress=False, **options)


@cached
def plain_solve(context: CheckContext) -> PlainSolve:
    case = context.whole_case
    if case.adaptive:
        solution, _, failure, _ = context.adaptive_solve()
        return PlainSolve(
            solution, failure, functools.partial(solve_adaptively, case, case.tolerance)
        )
    if not Plan.of(case.system, case.grid, case.operator).runs_in_jax(case.solver):
        found = solved(context)
        return PlainSolve(found.solution, found.failure, functools.partial(_in_python, context))
    with _without_stored_programs():
        start = time.perf_counter()
        program = compile_on(default_device(), solve, *arguments_of(case))
        compiled = time.perf_counter()
    solution = on_host(program())
    return PlainSolve(
        solution=solution,
        failure=twt.RESULTS[solution.result],
        again=program,
        program=program,
        compile_seconds=compiled - start,
        run_seconds=time.perf_counter() - compiled,
    )


def _in_python(context: CheckContext) -> twt.Solution:
    system, *rest = arguments_of(context.whole_case)
    return solve(
        with_copied_states(context, system) if Modules(system).has_boxes else system, *rest
    )


@contextlib.contextmanager
def _without_stored_programs() -> Iterator[None]:
    """Loading a program from JAX's cache on disk is no measure of compiling it."""
    settings = jax.config.values
    if not (settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]):
        yield
        return

    def enable(on: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", on)
        compilation_cache.reset_cache()  # JAX reads the setting only once

    enable(False)
    try:
        yield
    finally:
        enable(True)
