"""Tables whose columns are chosen by number, so that they need no header."""

import re
from collections.abc import Sequence

from .column import TableError
from .header import DECLARATION, SEARCHED_LINES, Header, rows_of
from .rows import FIGURE, SEPARATORS, Row, holds_units

_MATRIX = re.compile(r"\s*(?:double|float)\s+(\w+)\s*\(\s*(\d+)\s*,\s*(\d+)\s*\)")
_BETWEEN = re.compile(r"[\s,;]+")


def is_from_modelica(lines: Sequence[str]) -> bool:
    return lines[0].startswith("#1") and any(map(_MATRIX.match, lines[:SEARCHED_LINES]))


def modelica_as_plain(lines: Sequence[str]) -> list[str]:
    """The rows of Modelica's text format with tabs between their cells, each on its own line."""
    (line, matrix), *others = ((n, m) for n, m in enumerate(map(_MATRIX.match, lines), 1) if m)
    if others:
        problem = f"this starts a second table, after {matrix[1]!r}. Give each a file of its own."
        raise TableError(others[0][0], problem)
    rows = [_BETWEEN.sub("\t", text.partition("#")[0]).strip() for text in lines[line:]]
    filled = [row for row in rows if row]
    shape = len(filled), filled[0].count("\t") + 1 if filled else 0
    if shape != (int(matrix[2]), int(matrix[3])):
        raise TableError(
            line,
            f"{matrix[1]!r} should have {matrix[2]} rows of {matrix[3]} numbers, but has "
            f"{shape[0]} rows and {shape[1]} in the first. Complete it, or correct this line.",
        )
    return [""] * line + rows


def header_by_number(lines: Sequence[str], columns: Sequence[int], time: int) -> Header:
    """Above the first row with a time: the table's own header, or else one of numbers."""
    lines, declared = lines[:SEARCHED_LINES], DECLARATION.match(lines[0])
    starts = []
    for separator in (declared[1], *SEPARATORS) if declared else SEPARATORS:
        rows = list(rows_of(lines, separator))
        timed = (
            n for n, row in enumerate(rows) if not row.comment and FIGURE.match(row.cell(time))
        )
        if (n := next(timed, None)) is not None:
            starts.append((rows[n].line, len(starts), separator, rows[:n], rows[n : n + 2]))
    if not starts:
        raise TableError(1, f"found no table that has times in column {time}, counted from 0.")
    *_, separator, above, (first, *second) = min(starts)
    if max(columns) >= first.width:
        problem = f"there is no column {max(columns)}: they count from 0 to {first.width - 1}."
        raise TableError(first.line, problem)
    numbers = [str(n) for n in range(first.width)]
    if first.cells == numbers and second and not second[0].cell(0).strip("0.,"):
        raise TableError(first.line, "this may be a header or a row of data. Start it with #.")
    while above and not above[-1].comment and holds_units(above[-1], time) and above[:-1]:
        above.pop()
    row = Row(first.line, first.line - 1, numbers + first.cells[first.width :], False)
    if above and not above[-1].comment:
        if any(FIGURE.match(above[-1].cell(n)) for n in columns) and above[-1].width >= first.width:
            raise TableError(
                above[-1].line, "this has values but no time. Correct it, or start it with #."
            )
        row = above[-1] if above[-1].width == first.width else row
    return Header(row, separator, time, list(columns), first)
