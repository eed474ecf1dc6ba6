"""The sentences that sum up a report, in any medium."""

from typing import Protocol

from .._finding import Finding


class ReportLike(Protocol):
    """What is read of a `ReportLike`. That class renders itself, so it cannot be imported here."""

    @property
    def name(self) -> str: ...
    @property
    def findings(self) -> list[Finding]: ...
    @property
    def scope(self) -> str: ...
    @property
    def passed(self) -> bool: ...
    @property
    def causes(self) -> list[str]: ...


def failures(report: ReportLike) -> list[Finding]:
    return [finding for finding in report.findings if finding.status == "fail"]


def verdict(report: ReportLike) -> str:
    statuses = [finding.status for finding in report.findings]
    tally = f"{statuses.count('pass')} passed, {statuses.count('skip')} skipped"
    if report.passed:
        return f"passed ({tally})"
    return f"failed, root cause: {report.causes[0]} ({statuses.count('fail')} failed, {tally})"


def describe(failure: Finding) -> str:
    return f"{failure.cause} ({failure.name}): {failure.message} {failure.remedy}".strip()
