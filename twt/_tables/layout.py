"""The rows below the header: each is data, or plainly not data, or an error."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from .column import Column, TableError
from .header import Header
from .rows import FIGURE, GAPS, RULE, WORDS, Row, holds_units, split

REMARK = re.compile(r"(^|\s+)#\s.*")
TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average)\W*$", re.IGNORECASE)
WHOLE = re.compile(r"[-+−]?\d+$")
POINTED = re.compile(r"[-+−]?\d*\.\d+([eE][-+]?\d+)?$")
FRACTION = re.compile(r"\d+([eE][-+]?\d+)?$")
DECIMAL_COMMAS = "If its numbers hold commas, quote them or separate the columns with semicolons."


def read_columns(lines: Sequence[str], header: Header, positions: Sequence[int]) -> list[Column]:
    """The text of the columns at `positions`."""
    units: list[Row] = []
    numbers: list[int] = []
    cells: list[list[str]] = [[] for _ in positions]
    width, last = header.row.width, header.row
    for row in _body(lines, header):
        if not numbers and holds_units(row, header.time):
            units.append(row)
            continue
        if len(row.cells) != width:
            _check_length(row, header)
        if header.separator == ",":
            if numbers and len(row.cells) != len(last.cells):
                _check_commas(max(row, last, key=lambda each: len(each.cells)), header)
            elif len(row.cells) > width and any(row.cells[width:]):
                _check_commas(row, header)
        if header.margin and any(row.cells[: header.margin]):
            raise TableError(
                row.line,
                "the first column has a value here, but no name and none in the first row. "
                "Fill those in, or name the time column with `time=`.",
            )
        numbers.append(row.line)
        for column, position in zip(cells, positions, strict=True):
            column.append(row.cells[position])
        last = row
    if len(numbers) < 2:
        raise TableError(
            last.line,
            f"the table ends after {'one row' if numbers else 'its header'}. Give at least two "
            "rows, or use a number for a constant.",
        )
    if any(map(TOTAL.match, last.cells)):
        raise TableError(
            last.line, "this looks like a row of totals. Delete it, or start it with #."
        )
    return [
        Column(
            name=header.row.cells[position],
            unit=" ".join(row.cell(position) for row in units),
            cells=column,
            lines=numbers,
        )
        for column, position in zip(cells, positions, strict=True)
    ]


def _body(lines: Sequence[str], header: Header) -> Iterator[Row]:
    """The rows that are not empty, comments, rules, or the header again."""
    start, width, separator = header.row.end, header.row.width, header.separator
    while start < len(lines):
        text, row = lines[start], split(lines, start, separator)
        if separator == GAPS and len(row.cells) < width:  # a long number has filled a gap
            row = split(lines, start, WORDS)
        start = row.end
        if row.comment:
            _check_comment(row, header)
        elif any(row.cells) and row.cells != header.row.cells and not RULE.match(text):
            if row.end > row.line:
                _check_quotes(lines, row, header)
            yield _without_remark(row, width) if "#" in text else row


def _without_remark(row: Row, width: int) -> Row:
    """`row` without a `# remark` after its last cell."""
    if row.cell(width).startswith("#"):
        return row._replace(cells=row.cells[:width])
    if REMARK.search(last := row.cell(width - 1)):
        return row._replace(cells=[*row.cells[: width - 1], REMARK.sub("", last)])
    return row


def _resembles_data(row: Row, header: Header) -> bool:
    return len(row.cells) >= header.row.width and bool(FIGURE.match(row.cell(header.time)))


def _check_comment(row: Row, header: Header) -> None:
    """A first column that is not read may hold `#3` as a label."""
    if 0 not in (header.time, *header.values) and _resembles_data(row, header):
        raise TableError(
            row.line,
            "this may be a comment or a row of data. Delete it, or put its first cell in quotes.",
        )


def _check_quotes(lines: Sequence[str], row: Row, header: Header) -> None:
    """A quote that is left open takes the rows below into its cell."""
    for n in range(row.line, row.end):
        if _resembles_data(split([lines[n].replace('"', "")], 0, header.separator), header):
            raise TableError(
                row.line,
                f"a quote opens here and takes in line {n + 1}, which looks like a row of data. "
                "Close or delete the quote.",
            )


def _check_length(row: Row, header: Header) -> None:
    """Only empty cells at the end may be added or left out, since others shift the columns."""
    names, count = header.row, len(row.cells)
    if count < names.width:
        raise TableError(
            row.line,
            f"the row {' '.join(row.cells)!r:.60} has {count} of the {names.width} cells that the "
            f"header on line {names.line} has. Complete it, or start it with # if it is not data.",
        )
    if any(row.cells[len(names.cells) :]):
        raise TableError(
            row.line,
            f"the row has {row.width} cells, but the header on line {names.line} has "
            f"{names.width}. Name each column, or delete the extra cells."
            + f" {DECIMAL_COMMAS}"
            * (header.separator == ","),
        )


def _check_commas(row: Row, header: Header) -> None:
    """A decimal comma lengthens a row, even if the cell that it pushes out is empty."""
    if len(row.cells) <= header.row.width or any(map(POINTED.match, row.cells)):
        return
    for left, right in pairwise(row.cells):
        if WHOLE.match(left) and FRACTION.match(right):
            raise TableError(
                row.line,
                f"the row has more cells than the header has names, so '{left},{right}' may be "
                f"one number or two. Give each row one cell for each name. {DECIMAL_COMMAS}",
            )
