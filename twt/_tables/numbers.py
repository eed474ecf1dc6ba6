"""Numbers, with the decimal mark that the table itself shows."""

import re
from collections.abc import Sequence

import numpy as np

from .column import Column

SPELLING = str.maketrans(
    "−–‐‑－＋．，’\xa0\u202f\u2009DdE", "-----+.,'   eee", "\u200b\u200e\u200f"
)
TRUTH = {
    **dict.fromkeys(("true", "yes", "on", "wahr", "vrai"), "1"),
    **dict.fromkeys(("false", "no", "off", "falsch", "faux"), "0"),
}
MISSING = re.compile(r"(-*|[-+]?nan|#?n/?a|null|none)$", re.IGNORECASE)


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    plain = rf"(\d+[{mark}]?\d*|[{mark}]\d+)(e[-+]?\d+)?"
    # Groups are of three digits, or in India of two before the last.
    groups = rf"[1-9]\d{{0,2}}(?P<g>[{other} '])((\d{{3}}(?P=g))*|(\d\d(?P=g))+)\d{{3}}"
    return re.compile(rf"[-+]?({plain}|{groups}([{mark}]\d*)?)")


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
DIGITS = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def is_number(cell: str) -> bool:
    return any(grammar.fullmatch(_respelt(cell)) for grammar in GRAMMARS.values())


def truth_as_numbers(column: Column) -> Column:
    return column._replace(cells=[TRUTH.get(cell.lower(), cell) for cell in column.cells])


def read_numbers(columns: Sequence[Column], separator: str) -> list[np.ndarray]:
    """Each column's values. One that does not show its decimal mark takes that of the others."""
    texts = [[_respelt(cell) for cell in column.cells] for column in columns]
    marks = [_decimal_mark(column, text) for column, text in zip(columns, texts, strict=True)]
    shown = {mark for mark in marks if mark}
    shared = shown.pop() if len(shown) == 1 else None
    return [
        _values(column, text, mark or shared or _usual_mark(column, text, separator))
        for column, text, mark in zip(columns, texts, marks, strict=True)
    ]


def _respelt(cell: str) -> str:
    return cell.translate(SPELLING).removeprefix("'") if cell.strip("0123456789+-.,e") else cell


def _decimal_mark(column: Column, text: Sequence[str]) -> str | None:
    """The only mark under which every cell is a number, or `None` if both would do."""
    point, comma = (
        next((row for row, cell in enumerate(text) if not grammar.fullmatch(cell)), None)
        for grammar in GRAMMARS.values()
    )
    if point is None or comma is None:
        return "," if point is not None else "." if comma is not None else None
    row = max(point, comma)
    if MISSING.match(column.cells[row]):
        raise column.error(row, "is a missing value. Fill it in, or delete the row.")
    if not is_number(column.cells[row]):
        raise column.error(
            row, "is not a number. Correct it, or start the line with # if it is not data."
        )
    raise column.error(
        row,
        f"has a different decimal mark from line {column.lines[min(point, comma)]}. Use the same "
        "one throughout.",
    )


def _usual_mark(column: Column, text: Sequence[str], separator: str) -> str:
    """A point, unless the table could well come from where 1.234 is a whole number."""
    hundreds = separator != "," and any(re.fullmatch(r"-?\d{3}", cell) for cell in text)
    for row, cell in enumerate(text):
        for mark in ",." if separator == ";" or hundreds else ",":
            if mark in cell:
                raise column.error(
                    row,
                    f"is ambiguous: {mark!r} may be a decimal mark or separate thousands. Save the "
                    f"table without thousands separators, or write a decimal as {cell}0.",
                )
    return "."


def _values(column: Column, text: Sequence[str], mark: str) -> np.ndarray:
    values = np.array([float(cell) for cell in "\n".join(text).translate(DIGITS[mark]).split("\n")])
    if (infinite := np.isinf(values)).any():
        raise column.error(int(infinite.argmax()), "is too large for a float. Correct it.")
    return values
