"""How figures and users' text are written in any report."""

import math

from twt.internal import printable as name

from .._finding import Finding


def number(value: float | None) -> str:
    return (
        ""
        if value is None
        else f"{value:.3g}"
        if value == 0 or 1e-3 <= abs(value) < 1e4
        else f"{value:.1e}"
    )


def limit(finding: Finding) -> str:
    if finding.limit in (math.inf, -math.inf):
        return "none"
    return ">= " * bool(finding.data.get("at_least")) + number(finding.limit)


def printable(text: str) -> str:
    """`text` with its control characters spelled out, except for its line breaks."""
    return "\n".join(map(name, text.split("\n")))


def verdict(stored: str) -> str:
    """The verdict on a claim of the paper, as it is shown."""
    return "better" if stored == "bettered" else stored
