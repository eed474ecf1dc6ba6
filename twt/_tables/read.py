"""From a path to times and values."""

import contextlib
import os
import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._base.printable import printable
from .column import Column, TableError
from .dates import is_date
from .decoding import read_bytes, read_lines
from .header import SEARCHED_LINES, Header, find_header
from .layout import read_columns
from .names import bare, fold, matches
from .numbered import header_by_number, is_from_modelica, modelica_as_plain
from .numbers import is_number, read_numbers, truth_as_numbers
from .times import ascending_rows, read_clock

DATE_NAME = re.compile(r"(date|day|datum|data|fecha)$")
TIME_NAME = re.compile(r"(time( of day)?|clock|(uhr)?zeit|heure|hora|ora|tijd|tid)$")
INDEX_NAME = re.compile(r"(|#|id|index|row|no\.?|nr\.?|unnamed: 0)$")
STAMP_NAME = re.compile(r"(date|date ?time|time ?stamp|datum)$")
SERIAL_DAYS = (36526, 73051)  # a spreadsheet's numbers for the years 2000 to 2100


def read_table(
    path: str | os.PathLike[str], columns: Sequence[Any], time: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """The times `(rows,)` and values `(rows, len(columns))` of a text table, in float64.

    The time is the first column unless named. Numeric times stay as they are, and clock times
    become seconds from the first row. A bad or ambiguous table raises a `ValueError` that names
    the file, the line, the cause and the remedy.
    """
    names = [*columns] if time is None else [time, *columns]
    by_number = all(
        isinstance(n, Integral) and not isinstance(n, bool) and int(n) >= 0 for n in names
    )
    if isinstance(columns, str) or not (by_number or all(isinstance(n, str) and n for n in names)):
        raise ValueError(
            "Columns are chosen by their names in the header, or all by their numbers from 0, got "
            f"{names!r:.80}."
        )
    try:
        lines = read_lines(read_bytes(path), [] if by_number else names)
        if by_number:
            lines = modelica_as_plain(lines) if is_from_modelica(lines) else lines
            header = header_by_number(lines, columns, time or 0)
        else:
            header = _header_by_name(lines, columns, time)
        stamps, values = _columns(lines, header)
        values = [truth_as_numbers(column) for column in values]
        if is_number(stamps.cells[0]):
            times, *numbers = read_numbers([stamps, *values], header.separator)
            _check_serial_dates(stamps, times)
        else:
            times, numbers = read_clock(stamps), read_numbers(values, header.separator)
        if time is None:
            _check_first_column(header, stamps)
        _check_order(stamps, times)
    except TableError as error:
        raise ValueError(f"{printable(os.fspath(path))}, {error}") from None
    return times, np.column_stack(numbers)


def _header_by_name(lines: Sequence[str], columns: Sequence[str], time: str | None) -> Header:
    try:
        return find_header(lines, columns, time)
    except TableError:
        if not is_from_modelica(lines):
            raise
    raise TableError(1, "a Modelica table has no names. Give the column's number, counted from 0.")


def find_columns(
    path: str | os.PathLike[str], names: Sequence[str]
) -> tuple[str | None, dict[str, str], list[str]]:
    """The `time` for `read_table`, the heading of each of `names` that is there, and the rest."""
    try:
        lines = read_lines(read_bytes(path), names)
        header = _header_with_any(lines, names)
    except TableError as error:
        raise ValueError(f"{printable(os.fspath(path))}, {error}") from None
    headings, time = header.row.cells, None
    if fold(bare(headings[header.time])) not in ("time", "t"):
        named = (cell for cell in headings if cell not in names and fold(bare(cell)) == "time")
        time = next(named, None)
    cells = [cell for cell in headings if cell and cell != (time or headings[header.time])]
    exact = {name: name for name in names if name in cells}
    # A heading that is one name exactly is not another's in lower case, or with a unit.
    rest = [cell for cell in cells if cell not in exact]
    found = exact | {n: rest[at[0]] for n in names if n not in exact and (at := matches(n, rest))}
    return time, found, [cell for cell in rest if cell not in found.values()]


def _header_with_any(lines: Sequence[str], names: Sequence[str]) -> Header:
    text = fold("\n".join(lines[:SEARCHED_LINES]))
    for name in (name for name in names if fold(name) in text):
        with contextlib.suppress(TableError):
            return find_header(lines, [name], None)
    return find_header(lines, names[:1], None)  # which says why not


def _columns(lines: Sequence[str], header: Header) -> tuple[Column, list[Column]]:
    """The time and the values. A date column and a time column side by side make one time."""
    first, names = header.first, [fold(bare(cell)) for cell in header.row.cells]
    for left in (header.time, header.time - 1):
        if first and 0 <= left < header.row.width - 1:
            dated = left == header.time or DATE_NAME.match(names[left])
            timed = TIME_NAME.match(names[left + 1]) and ":" in first.cell(left + 1)
            if dated and timed and ":" not in first.cell(left) and is_date(first.cell(left)):
                days, clock, *values = read_columns(lines, header, [left, left + 1, *header.values])
                if "" in clock.cells:
                    raise clock.error(clock.cells.index(""), "is a missing time. Fill it in.")
                cells = [" ".join(pair) for pair in zip(days.cells, clock.cells, strict=True)]
                return clock._replace(cells=cells), values
    stamps, *values = read_columns(lines, header, [header.time, *header.values])
    return stamps, values


def _check_first_column(header: Header, stamps: Column) -> None:
    """The first column is the time by default, which is wrong where it is plainly not one."""
    counts = ([str(n) for n in range(start, start + len(stamps.cells))] for start in (0, 1))
    if header.time in header.values:
        problem = f"{stamps.name!r} is the first column, so it would be its own time"
    elif INDEX_NAME.match(fold(stamps.name)) and stamps.cells in counts:
        problem = "the first column seems to number the rows"
    else:
        return
    raise TableError(header.row.line, f"{problem}. Name the time column with `time=`.")


def _check_serial_dates(stamps: Column, times: np.ndarray) -> None:
    unitless = STAMP_NAME.match(fold(stamps.name)) and not stamps.unit
    if unitless and SERIAL_DAYS[0] <= times.min() and times.max() < SERIAL_DAYS[1]:
        raise stamps.error(
            0,
            "is ambiguous: it may be a spreadsheet's count of days. Format the column as dates "
            "and save it again, or add a unit such as [s] to its name.",
        )


def _check_order(stamps: Column, times: np.ndarray) -> None:
    if (row := ascending_rows(times)) < len(times):
        raise stamps.error(
            row,
            f"goes backwards from {stamps.cells[row - 1]!r} on line {stamps.lines[row - 1]}. "
            "Correct it, sort the rows by time, or name another column with `time=`.",
        )
    if times[0] == times[-1]:
        raise stamps.error(
            -1, "is also the time of every other row. Name another column with `time=`."
        )
