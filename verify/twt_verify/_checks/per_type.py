"""Turning a check of one module type into a check of the case."""

import dataclasses
import functools
from collections.abc import Callable

from .._evidence.context import CheckContext
from .._finding import Measurement, Skip


def for_each_type(
    measure: Callable[[CheckContext, str], Measurement],
) -> Callable[[CheckContext], Measurement]:
    """Report the worst module type, and skip only if every type does."""

    @functools.wraps(measure)
    def check(context: CheckContext) -> Measurement:
        found, reasons = {}, []
        for key in context.operators:
            try:
                found[key] = measure(context, key)
            except Skip as reason:
                reasons.append(reason)
        if not found:
            raise reasons[0]
        key = max(found, key=lambda key: severity(found[key]))
        named = f"Module type {key!r}: " * isinstance(context.system.dynamics, dict)
        worst = found[key]
        return dataclasses.replace(
            worst, message=named + worst.message, note=worst.note and named + worst.note
        )

    return check


def severity(found: Measurement) -> tuple[bool, float]:
    used, allowed = (found.limit, found.value) if found.at_least else (found.value, found.limit)
    return not found.passed, used / allowed if allowed else used
