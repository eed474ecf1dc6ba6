"""The sentences that sum up a report, in any medium."""

from collections.abc import Sequence
from typing import Protocol

from .._evidence.norms import percent
from .._finding import Finding
from . import words

COUPLED_ERROR = "error_budget"  # the check without which nothing passes
_NO_SHARES = ("total", "feedforward")  # of the error, though the budget holds them
_NAMED = 3  # skipped checks, so that they fit on a line
_CONSEQUENCES = "Fix that first, and verify again. What follows may only be its consequence."


class ReportLike(Protocol):
    """What is read of a `Report`. That class renders itself, so it cannot be imported here."""

    @property
    def name(self) -> str: ...
    @property
    def findings(self) -> list[Finding]: ...
    @property
    def scope(self) -> str: ...
    @property
    def verdict(self) -> str: ...
    @property
    def passed(self) -> bool: ...
    @property
    def causes(self) -> list[str]: ...


def failures(report: ReportLike) -> list[Finding]:
    return [finding for finding in report.findings if finding.status == "fail"]


def failures_and_warning(report: ReportLike) -> list[Finding | str]:
    """The failures, with a warning after the first: the rest often give advice that misleads."""
    found = failures(report)
    return [found[0], _CONSEQUENCES, *found[1:]] if len(found) > 1 else [*found]


def applicable(report: ReportLike) -> list[Finding]:
    return [each for each in report.findings if each.data.get("applies", True)]


def headline(report: ReportLike) -> str:
    statuses = [finding.status for finding in applicable(report)]
    skipped = statuses.count("skip")
    tally = f"{statuses.count('pass')} passed" + f", {skipped} skipped" * bool(skipped)
    if not failures(report):
        return f"{report.verdict} ({tally})"
    return f"failed, root cause: {report.causes[0]} ({statuses.count('fail')} failed, {tally})"


def why_inconclusive(report: ReportLike) -> str:
    """The reason and the remedy, or nothing for any other verdict."""
    skipped = {each.name: each.message for each in report.findings if each.status == "skip"}
    if failures(report) or COUPLED_ERROR not in skipped:
        return ""
    return f"No check failed, but the solve's error could not be measured. {skipped[COUPLED_ERROR]}"


def coupled_error(report: ReportLike) -> list[str]:
    """The error of the solve and its budget, in a sentence each, if it was measured."""
    found = next((each for each in report.findings if each.name == COUPLED_ERROR), None)
    if found is None or found.value is None or found.limit is None:
        return []
    lines = [f"Coupled error: {_error(found.value)}, where {_error(found.limit)} is allowed."]
    budget = found.data.get("budget", {})
    if "discretisation" in budget:  # without an equation, the error cannot be split
        shares = [f"{n} {_error(v)}" for n, v in budget.items() if v and n not in _NO_SHARES]
        lines.append(f"Error budget: {', '.join(shares) or 0}.")
        lines.append(f"Ignoring the coupling gives an error of {_error(budget['feedforward'])}.")
    if "inner" in budget:
        lines.append(
            f"Tighter tolerances inside the modules change it by {_error(budget['inner'])}."
        )
    return lines


def _error(error: float) -> str:
    return percent(error) if error >= 1e-4 else words.number(error)


def unchecked(report: ReportLike) -> str:
    """One line on what the checks that ran leave open."""
    names = [each.name for each in applicable(report) if each.status == "skip"]
    uncompared = [f.message for f in report.findings if (f.name, f.status) == ("baseline", "pass")]
    scope = " ".join(filter(None, [report.scope, *uncompared]))
    if not names:
        return scope or "No check that applies to this case was skipped."
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return f"{scope} Skipped: {', '.join(names[:_NAMED])}{more}; -v says why.".strip()


def overall(reports: Sequence[ReportLike]) -> str:
    """The worst of the verdicts."""
    verdicts = {report.verdict for report in reports}
    return next((each for each in ("failed", "inconclusive") if each in verdicts), "passed")


def describe(failure: Finding) -> str:
    text = f"{failure.cause} ({failure.name}): {failure.message} {failure.remedy}"
    return words.printable(text.strip())
