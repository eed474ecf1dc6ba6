"""Clock times and durations, as seconds from the first row."""

import contextlib
import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from dateutil import parser

from .column import Column
from .dates import ORDERS, day_number, is_date

# Whole nanoseconds, since a float of seconds since the year 1 resolves only 10 microseconds.
SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND

CLOCK = re.compile(
    r"(?:(?P<sign>[-−+])|(?P<days>[-+]?\d{1,9}) days?,? \+?"
    r"|(?P<date>[^:]+?)(?:[T_]|,? |:(?=.{8})))??"
    r"(?P<hours>\d{1,9}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?(?:[.,](?P<fraction>\d+))?"
    r" ?(?:(?P<half>[AaPp])\.? ?[Mm]\.?)? ?(?P<zone>Z|[A-Z]{2,5})??"
    r"(?:(?P<east>[-−+])(?P<zone_hours>[01]?\d):?(?P<zone_minutes>[0-5]\d)?(?: \(?[A-Z]+\)?)?)?"
)
COMPACT = re.compile(r"[\d-]{8,10}T\d{2,6}(?![\d:])")  # ISO 8601 without colons
NOT_A_TIME = (
    "is not a time. Write a number, 14:30:00 or 2026-01-31 14:30:00, name another column with "
    "`time=`, or start the line with # if it is not data."
)


class Stamp(NamedTuple):
    date: str  # empty if there is none
    clock: int  # since midnight, in UTC if the offset is known
    zone: str = ""  # "UTC" if the offset is known, or else any abbreviation
    duration: bool = False  # it cannot be a time of day
    short: bool = False  # 12:30, which may be hours or minutes


def read_clock(column: Column) -> np.ndarray:
    label = f"{column.name} {column.unit}".lower()
    fields = "h:m" if re.search(r"h\]?:m", label) else "m:s" if "m:s" in label else None
    if fields is None and any(re.fullmatch(r"\d+:\d\d[.,]\d+", cell) for cell in column.cells):
        fields = "m:s"
    stamps = []
    for row, cell in enumerate(column.cells):
        if not (stamp := _stamp(" ".join(cell.removeprefix("'").split()), fields)):
            raise column.error(row, NOT_A_TIME)
        stamps.append(stamp)
        if bool(stamp.date) != bool(stamps[0].date):
            raise column.error(
                row, f"and line {column.lines[0]} are not both dated. Give every row a date."
            )
        if stamp.zone != stamps[0].zone:
            raise column.error(
                row,
                f"is not in the time zone of line {column.lines[0]}. Give every row an offset, "
                "such as +01:00.",
            )
        stopwatch = stamp.duration or (row == 0 and column.cells[0].startswith("0:"))
        if stamp.short and stopwatch and fields is None:
            raise column.error(
                row,
                "is ambiguous: it may be hours and minutes, or minutes and seconds. Add [hh:mm] or "
                "[mm:ss] to the column's name.",
            )
    return _dated(column, stamps) if stamps[0].date else _seconds(_undated(stamps))


def _stamp(text: str, fields: str | None) -> Stamp | None:
    if COMPACT.match(text):
        with contextlib.suppress(ValueError):
            text = parser.isoparse(text).isoformat()
    if not (found := CLOCK.fullmatch(text)):
        return Stamp(date=text, clock=0) if ":" not in text and is_date(text) else None
    date, half = found["date"] or "", found["half"]
    hours, minutes, seconds = (int(found[key] or 0) for key in ("hours", "minutes", "seconds"))
    short = not (found["seconds"] or date or half or found["zone"] or found["east"])
    if short and fields == "m:s":
        hours, minutes, seconds = 0, hours, minutes
    elif found["fraction"] and not found["seconds"]:
        return None
    if found["east"] and not (date or found["seconds"]):  # 10:00-11:00 is an interval
        return None
    if half:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (half in "Pp")
    nanoseconds = int((found["fraction"] or "")[:9].ljust(9, "0"))
    clock = hours * HOUR + minutes * MINUTE + seconds * SECOND + nanoseconds
    if date and (clock > DAY or not is_date(date)):
        return None
    duration = bool(clock > DAY or found["sign"] or found["days"])
    clock = (-clock if found["sign"] in ("-", "−") else clock) + int(found["days"] or 0) * DAY
    zone = "UTC" if found["east"] or found["zone"] in ("Z", "GMT") else found["zone"] or ""
    offset = int(found["zone_hours"] or 0) * HOUR + int(found["zone_minutes"] or 0) * MINUTE
    clock += -offset if found["east"] == "+" else offset
    return Stamp(date=date, clock=clock, zone=zone, duration=duration, short=short)


def _undated(stamps: Sequence[Stamp]) -> list[int]:
    """A step back by more than half a day is a shorter step forward, past midnight."""
    clocks = [stamp.clock for stamp in stamps]
    if any(stamp.duration for stamp in stamps):
        return clocks
    steps = (after - before for before, after in pairwise(clocks))
    return list(accumulate((step + DAY * (step < -DAY // 2) for step in steps), initial=0))


def _dated(column: Column, stamps: Sequence[Stamp]) -> np.ndarray:
    """The times under whichever order of day and month makes them valid and ascending."""
    readings, invalid = {}, []
    for order in ORDERS:
        days = {text: day_number(text, order) for text in {stamp.date for stamp in stamps}}
        times = []
        for stamp in stamps:
            if (day := days[stamp.date]) is None:
                invalid.append(len(times))
                break
            times.append(day * DAY + stamp.clock)
        else:
            readings[order] = _seconds(times)
    if not readings:
        raise column.error(
            max(invalid), "orders day and month unlike the rows above. Write dates as 2026-01-31."
        )
    # If none ascends, the one that gets furthest is returned, to be reported as going backwards.
    best = max(readings, key=lambda order: ascending_rows(readings[order]))
    for order, times in readings.items():
        if ascending_rows(times) == len(times) and (differs := times != readings[best]).any():
            raise column.error(
                int(differs.argmax()),
                f"is ambiguous: the dates may be {best} or {order}. Write them as 2026-01-31.",
            )
    return readings[best]


def _seconds(times: Sequence[int]) -> np.ndarray:
    return np.array([(time - times[0]) / SECOND for time in times])


def ascending_rows(times: np.ndarray) -> int:
    """How many rows come before the first that goes backwards."""
    backwards = times[1:] < times[:-1]
    return int(backwards.argmax()) + 1 if backwards.any() else len(times)
