"""Another tool's result, as a baseline."""

import collections
from pathlib import Path
from typing import NamedTuple

import numpy as np

import twt
from twt.internal import aligned, column_names, find_columns, read_table, value_at

from .record import Unusable

_LISTED = 4


class Column(NamedTuple):
    """Ours and theirs, at the same times."""

    ts: np.ndarray
    ours: np.ndarray
    theirs: np.ndarray


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    return ", ".join(f"{name!r:.60}" for name in names[:_LISTED]) + more


def compared_columns(
    path: Path, grid: twt.Grid, ts: np.ndarray, outputs: dict[str, np.ndarray]
) -> tuple[dict[str, Column], list[str]]:
    """The outputs that the table has, under the names of `Solution.to_csv`, and those it lacks."""
    ours = dict(zip(column_names(outputs), np.vstack([*outputs.values()]), strict=True))
    try:
        time, cells = _cells_for(path, list(ours))
        times, values = read_table(path, list(cells.values()), time)
    except ValueError as error:
        raise Unusable(str(error)) from None
    slack = 1e-4 * grid.dt
    if times[0] > grid.t0 + slack or times[-1] < grid.t1 - slack:
        raise Unusable(
            f"The baseline {path} runs from t = {times[0]:g} to {times[-1]:g}, and the grid from "
            f"{grid.t0:g} to {grid.t1:g}. Give it the whole horizon, or shorten the grid."
        )
    columns = {
        name: _at_the_same_times(ts, ours[name], aligned(twt.Signal(times, theirs), grid), slack)
        for name, theirs in zip(cells, values.T, strict=True)
    }
    return columns, [name for name in ours if name not in cells]


def _cells_for(path: Path, names: list[str]) -> tuple[str | None, dict[str, str]]:
    """A port's name alone serves too, if no other module has such a port."""
    ports = {name: name.partition(".")[2] for name in names}
    counts = collections.Counter(ports.values())
    short = {name: port for name, port in ports.items() if port and counts[port] == 1}
    time, found, spare = find_columns(path, [*names, *short.values()])
    cells = {n: cell for n in names if (cell := found.get(n) or found.get(short.get(n, "")))}
    if spare and (missing := [name for name in names if name not in cells]):
        raise ValueError(
            f"The baseline {path} has no column for {listed(missing)}, and no output is named "
            f"{listed(spare)}. If a port was renamed, rename its column. Otherwise delete the "
            "columns that are not outputs."
        )
    return time, cells


def _at_the_same_times(
    ts: np.ndarray, ours: np.ndarray, theirs: twt.Signal, slack: float
) -> Column:
    """Whichever has more samples is interpolated. At a jump, either side is right."""
    inside = np.unique(theirs.ts[(theirs.ts >= ts[0] - slack) & (theirs.ts <= ts[-1] + slack)])
    if 2 <= len(inside) < len(ts):
        ts, ours = inside, np.interp(inside, ts, ours)
    left, right = (value_at(theirs, ts, from_left=side) for side in (True, False))
    return Column(ts, ours, np.where(abs(left - ours) < abs(right - ours), left, right))
