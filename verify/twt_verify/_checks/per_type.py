"""Turning a check of one module type into a check of the case."""

import dataclasses
import functools
from collections.abc import Callable

from twt._system import ONLY

from .._finding import Measurement, Skip
from .._trial import Trial


def for_each_type(measure: Callable[[Trial, str], Measurement]) -> Callable[[Trial], Measurement]:
    """Report the worst module type, and skip only if every type does."""

    @functools.wraps(measure)
    def check(trial: Trial) -> Measurement:
        found, reasons = {}, []
        for key in trial.operators:
            try:
                found[key] = measure(trial, key)
            except Skip as reason:
                reasons.append(reason)
        if not found:
            raise reasons[0]
        key = max(found, key=lambda key: _severity(found[key]))
        named = f"Module type {key!r}: " * (key != ONLY)
        worst = found[key]
        return dataclasses.replace(
            worst, message=named + worst.message, note=worst.note and named + worst.note
        )

    return check


def _severity(found: Measurement) -> tuple[bool, float]:
    used, allowed = (found.limit, found.value) if found.at_least else (found.value, found.limit)
    return not found.passed, used / allowed if allowed else used
