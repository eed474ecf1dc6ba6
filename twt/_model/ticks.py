"""Modules that run only in whole steps of their own, whose ends are called ticks."""

import math
import numbers
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._base.limits import check_steps
from .grid import Grid

# Relative: far above the round-off of a grid, and too little to add up to a tick in a million.
_WHOLE = 1e-7
_MOST_PARTS = 1000  # into which the shortest step is divided, to find a tick that all share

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


def fitting_grid(grid: Grid, *steps: float) -> str:
    """The call that makes a grid like `grid`, which fits each of `steps`."""
    shortest, span = min(steps), grid.t1 - grid.t0
    ratios = [Fraction(step / shortest).limit_denominator(_MOST_PARTS) for step in steps]
    parts = math.lcm(*(each.denominator for each in ratios))
    tick, common = shortest / parts, math.lcm(*(int(each * parts) for each in ratios))
    rounds = math.ceil((1 - _WHOLE) * span / (common * tick))  # after each, all steps end together
    if (in_a_step := min(round(grid.dt / (common * tick)), rounds)) < 1:
        count = rounds * common
    else:
        count = rounds // next(n for n in range(in_a_step, 0, -1) if rounds % n == 0)
    end = grid.t1 if whole_steps(span, common * tick) else grid.t0 + rounds * common * tick
    return f"twt.Grid({end:.15g}, {count}{f', t0={grid.t0!r}' * bool(grid.t0)})"


def misfit(grid: Grid, step: float, *others: float) -> str:
    return (
        f"takes only whole steps of {step:.12g}, which do not fit a grid from t = {grid.t0:g} to "
        f"{grid.t1:g} in steps of {grid.dt:.12g}. Use {fitting_grid(grid, step, *others)}."
    )


def subdivided(values: _Samples, parts: int, held: Bool[np.ndarray, " ports"] | bool) -> _Samples:
    """`values` at `parts` times the rate. Ports that are not `held` are interpolated linearly."""
    remedy = "Check the module's `step`, or use a shorter `window` or a finer grid."
    check_steps((len(values) - 1) * parts, "One run of a module would take", remedy)
    before = values[:-1, None]
    shares = (np.arange(parts) / parts)[:, None]
    between = np.where(held | (shares == 0), before, before + shares * (values[1:, None] - before))
    return np.concatenate([between.reshape((len(values) - 1) * parts, -1), values[-1:]])
