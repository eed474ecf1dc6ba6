"""The one list of checks. `verify`, pytest, the command and the docs are all views of it."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

from .._case import Case
from .._evidence.context import CheckContext
from .._finding import Measurement, NotApplicable, Skip
from .built_in import BOXES, BUILT_IN, EQUATIONS, OF_AN_EVEN_GRID, OF_THE_RESULT

_NEEDS_EQUATION = "It applies to equations in JAX."
_NEEDS_STATES = "It needs modules with a state and without feedthrough."


@dataclasses.dataclass(frozen=True)
class Check:
    """A named measurement, with the causes that its failure can point to."""

    name: str
    causes: tuple[str, ...]
    summary: str
    _measure: Callable[[CheckContext], Measurement] = dataclasses.field(repr=False)


def _describe(fn: Callable[..., Any], causes: tuple[str, ...], measure: Any) -> Check:
    summary = " ".join((inspect.getdoc(fn) or "").split("\n\n")[0].split())
    return Check(name=fn.__name__, causes=causes, summary=summary, _measure=measure)


def _only_for(cases: str, fn: Callable[[CheckContext], Measurement]) -> Any:
    def measure(context: CheckContext) -> Measurement:
        if context.whole_case.adaptive and fn not in OF_THE_RESULT:
            if fn in OF_AN_EVEN_GRID:
                raise NotApplicable("It applies to a solve on an even grid.")
            if not context.can_probe:
                raise Skip("No even grid fits the modules' steps, so they cannot be probed.")
        if cases == BOXES and context.has_equations:
            raise NotApplicable("It applies to black boxes.")
        if cases == EQUATIONS and not context.has_equations:
            raise NotApplicable(_NEEDS_EQUATION if context.on_the_host else _NEEDS_STATES)
        with context.session():
            return fn(context)

    return measure


_BUILT_IN = {
    fn.__name__: _describe(fn, causes, _only_for(cases, fn)) for fn, cases, causes in BUILT_IN
}
_REGISTERED: dict[str, Check] = {}


def checks() -> list[Check]:
    """List the checks, the registered ones last.

    Returns:
        Each check, with its `name`, `causes` and `summary`. They run from most to least specific,
        so the first that fails names the root cause.

    Examples:
        >>> "error_budget" in [check.name for check in twt_verify.checks()]
        True
    """
    return [*_BUILT_IN.values(), *_REGISTERED.values()]


def register(
    cause: str,
) -> Callable[[Callable[[Case], Measurement]], Callable[[Case], Measurement]]:
    """Add a check of your own, which runs after the built-in ones.

    The check takes the function's name. Registering a name again replaces the check, as rerunning
    a notebook cell does.

    Args:
        cause: What a failure points to: one of the built-in causes, or a word of your own.

    Returns:
        A decorator for a function `(case) -> Measurement`.

    Raises:
        ValueError: A built-in check has the function's name.

    Examples:
        ```py
        @twt_verify.register("dynamics")
        def stays_below_boiling(case):
            ys = twt.solve(case.system, case.grid, case.operator).ys
            return twt_verify.Measurement(ys.max(), 100.0, "The water boils.")
        ```
    """
    if not isinstance(cause, str):
        raise TypeError("`register` needs a cause, as in @twt_verify.register('dynamics').")

    def add(fn: Callable[[Case], Measurement]) -> Callable[[Case], Measurement]:
        if fn.__name__ in _BUILT_IN:
            raise ValueError(f"A built-in check is already named {fn.__name__!r}. Rename yours.")
        _REGISTERED[fn.__name__] = _describe(fn, (cause,), lambda context: fn(context.case))
        return fn

    return add
