"""Turning a check of one module, or of one type's operator, into a check of the case."""

import dataclasses
import functools
from collections.abc import Callable

from .._evidence.boxes.probe import Probe
from .._evidence.context import CheckContext
from .._finding import Measurement, NotApplicable, Skip

MOST_NAMES = 8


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
        key = max(found, key=lambda key: _severity(found[key]))
        named = f"Module type {key!r}: " * isinstance(context.system.dynamics, dict)
        worst = found[key]
        return dataclasses.replace(
            worst, message=named + worst.message, note=worst.note and named + worst.note
        )

    return check


def for_each_box(
    measure: Callable[[Probe], Measurement],
) -> Callable[[CheckContext], Measurement]:
    """Name each module that fails, and skip only if all do."""

    @functools.wraps(measure)
    def check(context: CheckContext) -> Measurement:
        found, reason = {}, NotApplicable("twt itself integrates every module.")
        for probe in box_probes(context):
            name = probe.member.name(probe.module)
            try:
                found[name] = measure(probe)
            except Skip as skipped:
                reason = skipped if isinstance(reason, NotApplicable) else reason
            except Exception as error:
                message = f"{type(error).__name__}: {error}"
                found[name] = Measurement(float("nan"), 0, message, cause="error")
        if not found:
            raise reason
        name, *others = sorted(found, key=lambda name: _severity(found[name]), reverse=True)
        worst, failing = found[name], [other for other in others if not found[other].passed]
        also = f" It also fails for module {', '.join(failing[:MOST_NAMES])}." * bool(failing)
        return dataclasses.replace(
            worst,
            message=f"Module {name}: {worst.message}{also}",
            note=worst.note and f"Module {name}: {worst.note}",
        )

    return check


def box_probes(context: CheckContext) -> list[Probe]:
    return [
        Probe(context=context, key=key, module=module)
        for key, member in context.host.members.items()
        if member.is_opaque
        for module in range(len(member.x0))
    ]


def _severity(found: Measurement) -> tuple[bool, float]:
    used, allowed = (found.limit, found.value) if found.at_least else (found.value, found.limit)
    return not found.passed, used / allowed if allowed else used
