"""Turning a check's measurement, skip or error into a finding."""

import dataclasses
import re
import warnings
from typing import Literal

from .._causes import CAUSES
from .._checks.registry import Check
from .._evidence.context import CheckContext, cached, remedies
from .._finding import Finding, Measurement, NotApplicable, Skip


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
        return _unmeasured(check, "fail", "error", text_of(error))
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


def text_of(error: Exception) -> str:
    # An error in a callback arrives as JAX's, wrapped in a traceback that ends with the original.
    text = str(error).strip()
    if "Traceback (most recent call last)" in text:
        last = list(re.finditer(r"^[\w.]+: ", text, re.MULTILINE))[-1:]
        return text[last[0].start() :] if last else text
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK" not in note]
    return " ".join([f"{type(error).__name__}: {text}", *notes])
