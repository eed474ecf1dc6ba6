"""Selecting from an experiment's records, and writing their numbers."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._render.words import number
from .experiments.measures import Record


def where(records: list[Record], **values: Any) -> list[Record]:
    return [each for each in records if all(each[key] == values[key] for key in values)]


def by(records: list[Record], *keys: str) -> dict[Any, list[Record]]:
    """The records grouped by the value of one key or the values of several, in their order."""
    groups: dict[Any, list[Record]] = {}
    for each in records:
        values = tuple(each[key] for key in keys)
        groups.setdefault(values if len(keys) > 1 else values[0], []).append(each)
    return groups


def column(records: list[Record], key: str) -> np.ndarray:
    return np.array([each.get(key, math.nan) for each in records], float)


def _of_known(statistic: Callable[..., Any], records: list[Record], key: str) -> float:
    values = column(records, key)
    return math.nan if np.isnan(values).all() else float(statistic(values))


def mean(records: list[Record], key: str) -> float:
    """Over the records that have a value, as a solve that did not converge has no error."""
    return _of_known(np.nanmean, records, key)


def median(records: list[Record], key: str) -> float:
    return _of_known(np.nanmedian, records, key)


def share(records: list[Record], key: str = "converged") -> str:
    return f"{sum(each[key] for each in records)}/{len(records)}"


def plain(value: float) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e6 else number(value)


def percent(fraction: float) -> str:
    if math.isnan(fraction) or 0 < abs(fraction) < 1e-5:
        return plain(fraction)
    return f"{100 * fraction:.{3 if fraction >= 0.01 else 2}g}%"


def span(values: Iterable[float], write: Callable[[float], str] = plain) -> str:
    known = [value for value in values if not math.isnan(value)] or [math.nan]
    return " to ".join(dict.fromkeys([write(min(known)), write(max(known))]))
