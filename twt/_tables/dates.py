"""Calendar dates, in each order that their fields may have."""

import functools
import re
from datetime import date, datetime

from dateutil import parser

ORDERS = ("day first", "month first", "year first")
NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
ISO = re.compile(r"\d{4}-?(W\d\d-?\d|\d{4})|\d{4}-\d\d")
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ", re.IGNORECASE)
MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
CENTURY_PIVOT = 69  # POSIX reads the years 69 to 99 as 1969 to 1999


@functools.lru_cache(maxsize=1)  # consecutive rows mostly share their date
def is_date(text: str) -> bool:
    return any(day_number(text, order) for order in ORDERS)


def day_number(text: str, order: str) -> int | None:
    """The ordinal of the date `text` if it is one in `order`, which matters only where unclear."""
    text = WEEKDAY.sub("", text)
    try:
        if numeric := NUMERIC.fullmatch(text):
            return _numeric(numeric, order).toordinal()
        if ISO.fullmatch(text):
            return parser.isoparse(text).toordinal()
        if not MONTH.search(text):
            return None
        # The parser fills in what is missing, so two defaults show whether anything was.
        first, second = (
            parser.parse(text, default=datetime(year, month, 1), ignoretz=True)
            for year, month in ((2000, 1), (2004, 3))
        )
    except (ValueError, OverflowError):
        return None
    if (day := re.match(r"\d\d?\b", text)) and int(day[0]) != first.day:
        return None  # the parser takes the 32 of 32-Jan-26 for a year
    return first.toordinal() if first == second and first.time() == datetime.min.time() else None


def _numeric(fields: re.Match[str], order: str) -> date:
    left, mark, middle, right = fields.groups()
    if len(left) == 4 or (order == "year first" and len(left) == len(right) == 2 and mark != "."):
        year, month, day = left, middle, right
    elif order == "month first" and mark != ".":  # dotted dates put the day first
        year, month, day = right, left, middle
    elif order == "day first":
        year, month, day = right, middle, left
    else:
        raise ValueError(order)
    if len(year) not in (2, 4):
        raise ValueError(year)
    century = 0 if len(year) == 4 else 2000 if int(year) < CENTURY_PIVOT else 1900
    return date(century + int(year), int(month), int(day))
