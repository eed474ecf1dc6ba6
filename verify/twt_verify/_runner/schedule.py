"""Running the checks of one case: while one waits for the compiler, the next goes on."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import twt

from .._checks.built_in import BUILT_IN
from .._checks.derivatives import PREPARATIONS
from .._checks.registry import Check
from .._evidence.context import CheckContext
from .._finding import Finding
from .compiler import Compiler, StillCompiling
from .findings import run
from .fingerprint import Fingerprint, trace_text
from .store import Shelf, TraceStore

_NAMES = [fn.__name__ for fn in BUILT_IN]
# These find an operator that keeps state, so they must meet it in order and before any solve.
_SOUNDNESS = _NAMES[: _NAMES.index("precision") + 1]
_STATELESS = (twt.RK4, twt.Diffrax, twt.learn.Surrogate)

Task = Callable[[], Any]


def run_all(
    context: CheckContext,
    checks: Sequence[Check],
    watch: Callable[[Sequence[Check]], Iterable[Check]] = iter,
    shelf: Shelf | None = None,
) -> list[Finding]:
    """The findings of `checks`. `watch` yields each check as its turn comes."""
    if not context.has_equations:
        return [run(context, check) for check in watch(checks)]
    trace = trace_text(context.system)
    is_pure = trace is not None and all(type(op) in _STATELESS for op in context.operators.values())
    tasks = {
        check.name: functools.partial(run, context, check)
        for check in checks
        if check.name in _NAMES and (is_pure or check.name not in _SOUNDNESS)
    }
    early = dict.fromkeys(start for name, start in PREPARATIONS.items() if name in tasks)
    preparations = [functools.partial(_prepare, context, start) for start in early]
    waiting: dict[Task, Future | None] = dict.fromkeys([*preparations, *tasks.values()])

    findings = []
    with contextlib.closing(Compiler(_store(context, trace, shelf))) as compiler:
        for check in watch(checks):
            while tasks.get(check.name) in waiting:
                _advance(waiting, compiler)
            in_order = compiler.attempt(repeatable=False)
            with in_order if check.name in _SOUNDNESS else contextlib.nullcontext():
                findings.append(run(context, check))
    return findings


def _store(context: CheckContext, trace: str | None, shelf: Shelf | None) -> TraceStore | None:
    if shelf is None or trace is None:
        return None
    with contextlib.suppress(Exception):  # the system's structure cannot be pickled
        return TraceStore(shelf, Fingerprint(context.system, trace))


def _advance(waiting: dict[Task, Future | None], compiler: Compiler) -> None:
    """Attempt the first task whose program is ready, or wait until there is one."""
    task = next((task for task, program in waiting.items() if not program or program.done()), None)
    if task is None:
        wait(filter(None, waiting.values()), return_when=FIRST_COMPLETED)
        return
    try:
        with compiler.attempt(repeatable=True):
            task()
        del waiting[task]
    except StillCompiling as unfinished:
        waiting[task] = unfinished.program


def _prepare(context: CheckContext, start: Callable[[CheckContext], None]) -> None:
    # The checks meet any error again, and report it.
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        start(context)
