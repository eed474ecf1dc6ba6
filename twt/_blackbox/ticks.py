"""Modules that run only in whole steps of their own, whose ends are called ticks."""

import math
import numbers
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._grid import Grid

# Relative: far above the round-off of a grid, and too little to add up to a tick in a million.
_WHOLE = 1e-7

_Samples = Float[np.ndarray, "samples ports"]


def check_positive(value: Any, argument: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < value < math.inf:  # pyright: ignore
        raise ValueError(f"`{argument}` must be a positive number, got {value!r:.80}.")
    return float(value)


def whole_steps(span: float, step: float) -> int:
    """How many of `step` make up `span`, or 0 if that is no whole number."""
    count = round(span / step)
    return count if abs(span - count * step) <= _WHOLE * span else 0


def fits(grid: Grid, step: float) -> bool:
    """Whether every tick is a sample or every sample a tick, and the grid ends on a tick."""
    nested = whole_steps(grid.dt, step) or whole_steps(step, grid.dt)
    return bool(nested and whole_steps(grid.t1 - grid.t0, step))


def fitting_grid(grid: Grid, step: float) -> str:
    """The call that makes a grid like `grid`, which fits `step`."""
    per_step = max(1, round(grid.dt / step))
    if ticks := whole_steps(grid.t1 - grid.t0, step):
        per_step = next(n for n in range(min(per_step, ticks), 0, -1) if ticks % n == 0)
    steps = math.ceil((1 - _WHOLE) * (grid.t1 - grid.t0) / (per_step * step))
    end = grid.t1 if ticks else grid.t0 + steps * per_step * step
    return f"twt.Grid({end:.15g}, {steps}{f', t0={grid.t0!r}' * bool(grid.t0)})"


def misfit(grid: Grid, step: float) -> str:
    return (
        f"takes only whole steps of {step:.12g}, which do not fit a grid from t = {grid.t0:g} to "
        f"{grid.t1:g} in steps of {grid.dt:.12g}. Use {fitting_grid(grid, step)}."
    )


def subdivided(values: _Samples, parts: int, held: Bool[np.ndarray, " ports"] | bool) -> _Samples:
    """`values` at `parts` times the rate. Ports that are not `held` are interpolated linearly."""
    before = values[:-1, None]
    shares = (np.arange(parts) / parts)[:, None]
    between = np.where(held | (shares == 0), before, before + shares * (values[1:, None] - before))
    return np.concatenate([between.reshape((len(values) - 1) * parts, -1), values[-1:]])
