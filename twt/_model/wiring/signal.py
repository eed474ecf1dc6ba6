import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base.arrays import is_traced, plain_floats
from ..._base.trees import replaced
from ..._tables.read import read_table
from ..grid import Grid

_ROUND_OFF = 4  # in eps of the times: a sample this close to a jump or an end is on it
# Of a step: a jump this close to a sample is on it. A simulator stamps an event where its root
# finder stopped. Moving it costs this share of a step, and missing it half a step or more.
ON_THE_GRID = 1e-4


class Signal(eqx.Module):
    """A given function of time, as the source of an input. `signal(t)` is its value.

    Args:
        ts: The times, in order. A repeated time is a jump, and at it the later value holds. A solve
            moves a jump onto a sample within 1e-4 of a step, and refuses times outside the range.
        values: The value at each time.
        hold: Whether each value holds until the next. Otherwise they are joined by straight lines.

    Raises:
        ValueError: The times go backwards, or a value is not finite.

    Examples:
        >>> ramp_then_jump = twt.Signal([0.0, 2.0, 2.0, 3.0], [0.0, 1.0, 5.0, 5.0])
        >>> [float(ramp_then_jump(t)) for t in (1.0, 2.0)]
        [0.5, 5.0]
    """

    ts: Float[np.ndarray, " samples"]
    values: Any
    hold: bool = eqx.field(static=True)
    _span: tuple[float, float] = eqx.field(static=True, repr=False)

    def __init__(self, ts: Any, values: Any, *, hold: bool = False) -> None:
        self.ts, self.hold = _finite_vector(ts, "ts"), bool(hold)
        self.values = values if is_traced(values) else _finite_vector(values, "values")
        if self.values.shape != self.ts.shape or len(self.ts) < 2:
            raise ValueError(
                "`ts` and `values` must have the same length, of at least 2, got "
                f"{len(self.ts)} and {len(self.values)}. For a constant, wire the number itself."
            )
        if (back := np.flatnonzero(np.diff(self.ts) < 0)).size:
            earlier, later = self.ts[back[0] : back[0] + 2]
            raise ValueError(
                f"`ts` must not decrease, but ts[{back[0] + 1}] = {later:g} follows {earlier:g}."
            )
        self._span = float(self.ts[0]), float(self.ts[-1])

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        column: str | int,
        *,
        time: str | int | None = None,
        hold: bool = False,
    ) -> "Signal":
        """Read the signal from a table in a text file, such as a CSV or a `.mos` file.

        Args:
            path: The file. Its encoding, separator and decimal mark are detected.
            column: The name of the column with the values, or its number, counted from 0.
            time: Likewise the column with the times, if it is not the first. Numbers stay as
                they are, and clock times become seconds from the first row.
            hold: As for `Signal`.

        Returns:
            The column as a `Signal`.

        Raises:
            ValueError: The table is bad or ambiguous. The message gives the line.
        """
        ts, values = read_table(path, [column], time)
        return cls(ts, values[:, 0], hold=hold)

    def __call__(self, t: Any) -> Any:
        if not is_traced(t):
            t = np.asarray(t, float)
            check_covers(self, float(t.min()), float(t.max()), "The signal")
        return value_at(self, t)


def _finite_vector(values: Any, name: str) -> np.ndarray:
    vector = plain_floats(values, name)
    if vector is None or vector.ndim != 1:
        raise ValueError(f"`{name}` must be a list of plain numbers, got {values!r:.80}.")
    if (bad := np.flatnonzero(~np.isfinite(vector))).size:
        raise ValueError(f"`{name}` must be finite, but {name}[{bad[0]}] is {vector[bad[0]]}.")
    return vector


def _slack(signal: Signal, t: Any) -> Any:
    size = abs(t) + abs(signal._span[0])  # a grid that starts below zero cancels digits
    return _ROUND_OFF * np.finfo(t.dtype).eps * size


def check_covers(signal: Signal, start: float, end: float, name: str) -> None:
    first, last = signal._span
    slack = _slack(signal, np.float64(max(abs(start), abs(end))))
    if not (first - slack <= start and end <= last + slack):
        raise ValueError(
            f"{name} is given from t = {first:.12g} to {last:.12g}, but is needed from "
            f"{start:.12g} to {end:.12g}. Extend it, or change the grid."
        )


def value_at(signal: Signal, t: Any, *, from_left: bool = False) -> Any:
    """The values at the times `t`; at a jump, those after it unless `from_left`."""
    xp: Any = jnp if any(map(is_traced, (t, signal.ts, signal.values))) else np
    ts, values = xp.asarray(signal.ts), xp.asarray(signal.values)
    nudged = t - _slack(signal, t) if from_left else t + _slack(signal, t)
    passed = xp.searchsorted(ts, nudged, "left" if from_left else "right")
    low, high = xp.maximum(passed - 1, 0), xp.minimum(passed, len(ts) - 1)
    if signal.hold:
        return values[low]
    width = ts[high] - ts[low]
    share = xp.clip((t - ts[low]) / xp.where(width == 0, 1, width), 0, 1)
    return values[low] + share * (values[high] - values[low])


def jump_times(signal: Signal) -> np.ndarray:
    ts, changes = np.asarray(signal.ts), np.diff(np.asarray(signal.values)) != 0
    return ts[1:][changes & (signal.hold | (np.diff(ts) == 0))]


def kink_times(signal: Signal) -> np.ndarray:
    ts, changes = np.asarray(signal.ts), np.diff(np.asarray(signal.values))
    widths = np.diff(ts)
    bends = ~np.isclose(changes[:-1] * widths[1:], changes[1:] * widths[:-1], 1e-9, 0)
    return ts[1:-1][bends & (not signal.hold)]


def shifted(signal: Signal, start: float, delay: float, before: float | None) -> Signal:
    """`signal` from `start` on, later by `delay`. Until then it is `before`, or its first value."""
    xp: Any = jnp if any(map(is_traced, (signal.ts, signal.values))) else np
    first = value_at(signal, np.float64(start))
    opening = xp.array([first if before is None else before] * 2 + [first])
    return replaced(
        signal,
        ts=xp.concatenate(
            [xp.array([start, start + delay, start + delay]), xp.maximum(signal.ts, start) + delay]
        ),
        values=xp.concatenate([opening, xp.where(signal.ts <= start, first, signal.values)]),
        _span=(start, signal._span[1] + delay),
    )


def aligned(signal: Signal, grid: Grid) -> Signal:
    """`signal`, with each jump that is very near a sample moved onto it."""
    traced = is_traced(signal.ts)
    xp: Any = jnp if traced else np
    ts = jax.lax.stop_gradient(signal.ts) if traced else np.asarray(signal.ts, float)
    numbers = xp.clip(xp.round((ts - grid.t0) / grid.dt), 0, grid.steps)
    samples = grid.t0 + (grid.t1 - grid.t0) * numbers / grid.steps
    repeated = xp.pad(ts[1:] == ts[:-1], 1)
    moves = (signal.hold | repeated[1:] | repeated[:-1]) & (
        abs(ts - samples) < ON_THE_GRID * grid.dt
    )
    # A time between a jump and its sample goes along, so that the order is kept.
    running_max = jax.lax.cummax if traced else np.maximum.accumulate
    earliest = running_max(xp.where(moves, samples, -np.inf))
    latest = -running_max(xp.where(moves, -samples, -np.inf)[::-1])[::-1]
    moved = xp.clip(ts, earliest, latest)
    return replaced(signal, ts=moved + (signal.ts - ts) if traced else moved)
