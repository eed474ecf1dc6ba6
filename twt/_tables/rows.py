"""Splitting lines into cells, and telling what kind of row they make."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from .column import TableError

# Three ways to separate with blanks: by wide gaps, by any blank but that between a date and its
# time, and by any blank. A unit in brackets stays with its name, and AM or PM with its time.
_BLANK = r"[ \t]++(?![\[(]|[AaPp][Mm]\b)"
GAPS, STAMPS, WORDS = "gaps", "stamps", "words"
BLANKS = {
    GAPS: re.compile(r'("[^"]*")|[ \t]{2,}|\t'),
    STAMPS: re.compile(rf'("[^"]*"|\d[-/.]\d+[-/.]\d+ \d+:)|{_BLANK}'),
    WORDS: re.compile(rf'("[^"]*")|{_BLANK}'),
}
# A comma is also a decimal mark, and blanks also pad cells, so these come last.
SEPARATORS = ("\t", ";", "|", ",", *BLANKS)

# A spreadsheet's #N/A, #DIV/0! or ##### is a cell, not the start of a comment.
COMMENT = re.compile(r"\s*(?!#N/?[AV]\b|#[A-Z/0]+[!?]|#{3,}[,;|\t])(#+|%+|//)")
PLAIN = re.compile(r"[-+.\deE \t\n]*")
RULE = re.compile(r"(?=[-=_─+:|,;\s]*$).*[-=_─]{3}")
FIGURE = re.compile(r"[-+−–'.,\s]*\d|.*(\d:\d\d|\d,? \d{4}\b)")  # starts a number or a date
TIME_UNIT = re.compile(
    r"$|[\[(]|-$|(in )?([mµμun]?s|(milli|micro|nano)?se[ck]\w*|msec|min\w*|h|hrs?|hours?|d|days?"
    r"|utc|gmt|ts|units?|iso.?8601|(yy|dd|mm|h+:|m+:)[-/.:, ymdhstz0f]*)\W*$",
    re.IGNORECASE,
)
# Digits belong in a unit only as exponents (m2, s^-1), in 1/s, or in brackets.
NOT_A_UNIT = re.compile(r"(?![\[(]|1/[^\W\d])([-+−.,]*\d|.*[.,]\d|(nan|#?n/a|null|inf)$)", re.I)


class Row(NamedTuple):
    line: int  # where it starts, counted from 1
    end: int  # its last line, since a quoted cell may hold line breaks
    cells: list[str]
    comment: bool

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def width(self) -> int:
        """The number of cells, without empty ones at the end."""
        return max((n for n, cell in enumerate(self.cells, 1) if cell), default=0)


def split(lines: Sequence[str], start: int, separator: str) -> Row:
    """The row that starts at `lines[start]`. A comment is split too, as it may be the header."""
    text = lines[start]
    if marker := COMMENT.match(text):
        text = text[marker.end() :]
    if blanks := BLANKS.get(separator):
        if separator != GAPS and PLAIN.fullmatch(text):  # several times faster
            return Row(start + 1, start + 1, text.split(), bool(marker))
        source, separator = [blanks.sub(lambda found: found[1] or "\t", text.strip())], "\t"
    elif marker or '"' not in text:
        source = [text]
    else:
        source = map(lines.__getitem__, range(start, len(lines)))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    try:
        cells = [cell.strip() for cell in next(reader)]
    except csv.Error:
        raise TableError(
            start + 1, "a cell is too long to be part of a table. Close any quote that opens here."
        ) from None
    return Row(start + 1, start + reader.line_num, cells, bool(marker))


def holds_units(row: Row, time: int) -> bool:
    """Whether `row` gives units. It takes a unit of time, so that a typo does not pass for one."""
    return bool(TIME_UNIT.match(row.cell(time))) and not any(map(NOT_A_UNIT.match, row.cells))
