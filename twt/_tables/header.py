"""Finding the separator and the header, below any title and metadata."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._base.suggestion import suggestion
from .column import TableError
from .names import bare, matches
from .rows import BLANKS, FIGURE, RULE, SEPARATORS, Row, holds_units, split

SEARCHED_LINES = 1000  # far more than the metadata of any logger
DECLARATION = re.compile(r'"?sep=([^"\n])"?[,;\s]*$', re.IGNORECASE)


class Header(NamedTuple):
    row: Row
    separator: str
    time: int  # the position of the time column
    values: list[int]
    first: Row | None  # the first row below it that has a time
    margin: int = 0  # empty columns to the left of the table

    @property
    def fits(self) -> bool:
        first = self.first
        return first is not None and first.width <= len(self.row.cells) <= len(first.cells)


def find_header(lines: Sequence[str], columns: Sequence[str], time: str | None) -> Header:
    """The row that holds the names, under the separator that gives the data as many cells."""
    lines = lines[:SEARCHED_LINES]
    declared = DECLARATION.match(lines[0])
    separators = (declared[1], *SEPARATORS) if declared else SEPARATORS
    names = [*columns] if time is None else [time, *columns]
    misfits = []
    for separator in separators:
        candidates = _candidates(lines, separator, columns, time)
        if fitting := [each for each in candidates if each.fits]:
            return _checked(fitting, lines, names)
        misfits += candidates[-1:]
    # The rows below a misfit show what is wrong, unless it is only a title that has the name.
    for header in misfits:
        if header.first or header.separator not in BLANKS:
            return _checked([header], lines, names)
    raise _not_found(lines, separators, names)


def rows_of(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """A row from every line, so that a stray quote in a title hides nothing."""
    rows = (split(lines, n, separator) for n, line in enumerate(lines) if not RULE.match(line))
    return (row for row in rows if len(row.cells) > 1 and any(row.cells))


def _candidates(
    lines: Sequence[str], separator: str, columns: Sequence[str], time: str | None
) -> list[Header]:
    """Each row above the data that holds all the names."""
    found: list[Header] = []
    for row in rows_of(lines, separator):
        if found and row.line <= found[-1].row.end:
            continue
        if found and not row.comment:
            # A first column with no name is the time, unless it is empty as well.
            filled = next(n for n, cell in enumerate(row.cells) if cell)
            at = min(found[-1].time, filled) if time is None else found[-1].time
            if FIGURE.match(row.cell(at)):
                margin = at if time is None else 0
                return [each._replace(time=at, first=row, margin=margin) for each in found]
        values = [matches(name, row.cells) for name in columns]
        times = [n for n, cell in enumerate(row.cells) if cell]
        times = times if time is None else matches(time, row.cells)
        if times and all(values) and not (found and row.cells == found[-1].row.cells):
            positions = [each[0] for each in values]
            found.append(Header(row, separator, times[0], positions, first=None))
    return found


def _checked(candidates: Sequence[Header], lines: Sequence[str], names: Sequence[str]) -> Header:
    """The candidate nearest to the data, if it is beyond doubt."""
    header = candidates[-1]
    row = header.row
    for other in candidates[:-1]:
        if row.comment and other.values != header.values:
            raise TableError(
                row.line, f"either this or line {other.row.line} may be the header. Delete one."
            )
    for name in names:
        if len(found := matches(name, row.cells)) > 1:
            which = " and ".join(f"{n + 1} ({row.cells[n]!r})" for n in found[:2])
            raise TableError(
                row.line, f"{name!r} matches columns {which}. Give each column its own name."
            )
    if row.line > 1:
        above = split(lines, row.line - 2, header.separator)
        figures = all(FIGURE.match(above.cell(n)) for n in (header.time, *header.values))
        if figures and not above.comment and header.separator not in BLANKS:
            raise TableError(
                above.line,
                "a row of data lies above the header. Move it below, or start it with # if it "
                "is not data.",
            )
    return header


def _not_found(lines: Sequence[str], separators: Sequence[str], names: Sequence[str]) -> TableError:
    """Why no row holds `names`, judging by the shape of the table alone."""
    for n, line in enumerate(lines, 1):
        if "\0" in line:
            return TableError(n, "the file holds binary data, not text. Save the table as CSV.")
    guesses = []
    for separator in separators:
        above = None
        for row in rows_of(lines, separator):
            figures = [bool(FIGURE.match(cell)) for cell in row.cells]
            if not row.comment and (figures[0] or sum(figures) > 1):
                guesses.append((above, row))
                break
            if above is None or not holds_units(row, 0):
                above = row
    for above, row in guesses:
        if above and (missing := [name for name in names if not matches(name, above.cells)]):
            known = [bare(cell) or cell for cell in above.cells if cell]
            if len(above.cells) == len(row.cells) or len(guesses) == 1:
                hint = suggestion(missing[0], known)
                return TableError(above.line, f"the header has no column {missing[0]!r}. {hint}")
    wanted = ", ".join(map(repr, names))
    if guesses:
        line = guesses[0][1].line
        remedy = "Add a row of names above, or give the column's number."
        return TableError(line, f"the data has no header with {wanted}. {remedy}")
    return TableError(
        1,
        f"found no table with a time and {wanted}. It needs a header and at least two rows, "
        "separated by commas, semicolons, tabs, pipes or spaces.",
    )
