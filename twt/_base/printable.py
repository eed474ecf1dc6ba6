"""Showing a name without quotes. Where quotes are wanted, `repr` escapes the same characters."""

import re

_CONTROLS = re.compile(
    r"[\x00-\x1f\x7f-\x9f"
    r"\u2028\u2029"  # the other line breaks
    r"\u202a-\u202e\u2066-\u2069"  # which reorder the text that follows
    r"\ud800-\udfff\ufffe\uffff]"  # which UTF-8 or SVG cannot hold
)


def printable(text: object) -> str:
    """`text` with control characters spelled out, so it cannot drive a terminal or forge a line."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], str(text))
