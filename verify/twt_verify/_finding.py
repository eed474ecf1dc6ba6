"""What a check measures, and what is reported of it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

from ._causes import CAUSES


class Skip(Exception):
    """Raised by a check that does not apply or cannot decide, with the reason."""


class NotApplicable(Skip):
    """A skip of a check that is not meant for this kind of case."""


@dataclasses.dataclass(frozen=True)
class Measurement:
    """What a check returns. It passes if `value` is at most `limit`, which NaN never is.

    Attributes:
        value: What was measured.
        limit: What it is held to.
        message: The evidence, in a sentence, for when it fails.
        note: What to say when it passes.
        at_least: Whether `limit` is a minimum instead.
        cause: Which of the check's causes it is, if not the first.
        data: Further numbers and lists of numbers, for the JSON report and the plots.
    """

    value: float
    limit: float
    message: str = ""
    _: dataclasses.KW_ONLY
    note: str = ""
    at_least: bool = False
    cause: str | None = None
    data: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether the value is within the limit."""
        return bool(self.value >= self.limit if self.at_least else self.value <= self.limit)


@dataclasses.dataclass(frozen=True)
class Finding:
    """The outcome of one check on one case.

    Attributes:
        name: The check's name.
        status: `"pass"`, `"fail"` or `"skip"`.
        value: What was measured, or `None` if nothing was.
        limit: What it was held to.
        cause: What a failure points to.
        message: The evidence of a failure, the reason for a skip, or a remark on a pass.
        data: Further figures, such as the error budget.
    """

    name: str
    status: Literal["pass", "fail", "skip"]
    value: float | None
    limit: float | None
    cause: str
    message: str
    data: Mapping[str, Any] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def remedy(self) -> str:
        """What to do about a failure."""
        if self.status != "fail" or self.cause not in CAUSES:
            return ""
        return str(self.data.get("remedy", CAUSES[self.cause].remedy))
