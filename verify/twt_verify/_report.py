"""The verdict on a case."""

import dataclasses

from ._finding import Finding
from ._render.summary import describe, failures, verdict


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The findings on one case. It prints as text, and displays as a page in a notebook.

    Attributes:
        name: The case's name.
        findings: One for each check, in the order that puts a root cause first.
        scope: Which part of the case was checked, if not all of it.
    """

    name: str
    findings: list[Finding]
    scope: str = ""

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return not failures(self)

    @property
    def causes(self) -> list[str]:
        """The causes of the failed checks, root cause first."""
        return list(dict.fromkeys(finding.cause for finding in failures(self)))

    def __repr__(self) -> str:
        lines = [f"{self.name}: {verdict(self)}", self.scope]
        return "\n".join(filter(None, lines + [describe(each) for each in failures(self)]))

    def _repr_html_(self) -> str:
        from ._render.html import embedded  # which loads matplotlib

        return embedded(self)
