"""The one list of checks. `verify`, pytest, the command and the docs are all views of it."""

import dataclasses
import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any, Literal

from ._case import Case
from ._causes import CAUSES
from ._checks import BUILT_IN
from ._checks.boxes import WITHOUT_EQUATION
from ._context import CheckContext, cached, remedies
from ._finding import Finding, Measurement, NotApplicable, Skip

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


def _in_either_form(fn: Callable[[CheckContext], Measurement]) -> Any:
    """The check `fn`, or for a case without equations the check of that name which needs none."""
    other = WITHOUT_EQUATION.get(fn.__name__)

    def measure(context: CheckContext) -> Measurement:
        if context.has_equations:
            if fn is other:
                raise NotApplicable("It applies to black boxes.")
            return fn(context)
        if other is None:
            raise NotApplicable(_NEEDS_EQUATION if context.on_the_host else _NEEDS_STATES)
        with context.host.session():
            return other(context)

    return measure


_BUILT_IN = {
    fn.__name__: _describe(fn, causes, _in_either_form(fn)) for fn, causes in BUILT_IN.items()
}
_REGISTERED: dict[str, Check] = {}


def checks() -> list[Check]:
    """List the checks, the registered ones last.

    Returns:
        Each check, with its `name`, `causes` and `summary`. They run from most to least specific,
        so the first that fails names the root cause.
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
    """
    if not isinstance(cause, str):
        raise TypeError("`register` needs a cause, as in @twt_verify.register('dynamics').")

    def add(fn: Callable[[Case], Measurement]) -> Callable[[Case], Measurement]:
        if fn.__name__ in _BUILT_IN:
            raise ValueError(f"A built-in check is already named {fn.__name__!r}. Rename yours.")
        _REGISTERED[fn.__name__] = _describe(fn, (cause,), lambda context: fn(context.case))
        return fn

    return add


@cached
def run(context: CheckContext, check: Check) -> Finding:
    try:
        with warnings.catch_warnings():
            # Probes meet 0/0 and NaN on purpose, and the findings account for them.
            warnings.simplefilter("ignore", RuntimeWarning)
            found = check._measure(context)
        if not isinstance(found, Measurement):
            raise TypeError(f"A check must return a twt_verify.Measurement, got {found!r:.80}.")
        value, limit = float(found.value), float(found.limit)
    except Skip as reason:
        skipped = _unmeasured(check, "skip", check.causes[0], str(reason))
        applies = not isinstance(reason, NotApplicable)
        return skipped if applies else dataclasses.replace(skipped, data={"applies": False})
    except Exception as error:
        return _unmeasured(check, "fail", "error", _text_of(error))
    status, message = ("pass", found.note) if found.passed else ("fail", found.message)
    cause = found.cause or check.causes[0]
    data = {**found.data, "at_least": True} if found.at_least else dict(found.data)
    if not found.passed and (remedy := _fitted_remedy(context, cause)):
        data["remedy"] = remedy
    return Finding(
        name=check.name,
        status=status,
        value=value,
        limit=limit,
        cause=cause,
        message=message,
        data=data,
    )


def _fitted_remedy(context: CheckContext, cause: str) -> str:
    """In place of the cause's own, where the case rules that out."""
    if cause not in ("contraction", "order", "resolution", "representation"):
        return ""
    if context.on_the_host:
        return "Use more steps, and the default solver." * (cause == "contraction")
    if cause == "contraction":
        return remedies(context).ways
    tied = " The operator is tied to its step and window, so train it again for the new ones."
    return CAUSES[cause].remedy + tied if remedies(context).is_tied else ""


def _unmeasured(check: Check, status: Literal["fail", "skip"], cause: str, message: str) -> Finding:
    return Finding(
        name=check.name, status=status, value=None, limit=None, cause=cause, message=message
    )


def _text_of(error: Exception) -> str:
    # An error in a callback arrives as JAX's, wrapped in a traceback that ends with the original.
    text = str(error).strip()
    if "Traceback (most recent call last)" in text:
        last = list(re.finditer(r"^[\w.]+: ", text, re.MULTILINE))[-1:]
        return text[last[0].start() :] if last else text
    return " ".join([f"{type(error).__name__}: {text}", *getattr(error, "__notes__", ())])
