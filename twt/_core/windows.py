"""Cutting the horizon into windows."""

from collections.abc import Iterator

import jax

from .._model.delays.taps import has_delays
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.system import System
from .delays import empty_history
from .equations import check_equations
from .operators.base import AbstractOperator
from .sweep import Sweep

_SHORT_WINDOWS = (10, 12, 11, 9, 8, 13, 14, 15, 16)  # around the fastest: see docs/performance.md
_DEGREE = 3  # of the widest stencil


def first_window(
    system: System, grid: Grid, operators: dict[str, AbstractOperator], window: int | None
) -> Sweep:
    """The sweep over the first window. Only the last window may have another length."""
    check_equations(system)
    sweep = requested_window(system, grid, operators, window)
    steps, x1 = len(sweep.ts) - 1, jax.eval_shape(lambda: sweep.final_states())
    if steps == grid.steps or all(state is not None for state in x1.values()):
        return sweep
    if window or any(op.window for op in operators.values()):
        raise ValueError(
            "An operator that returns `x1 = None` serves for a single window, but the grid has "
            f"{grid.steps} steps and the window {steps}. Make them equal, or return the end state."
        )
    return requested_window(system, grid, operators, grid.steps)


def requested_window(
    system: System, grid: Grid, operators: dict[str, AbstractOperator], window: int | None
) -> Sweep:
    """The first window as the arguments ask for it, before any operator is traced."""
    steps, ts = window_steps(grid, operators, window), grid.ts(Modules(system).dtype)
    recall = empty_history(system, grid, 1).recall(0, steps + 1) if has_delays(system) else None
    return Sweep(system=system, operators=operators, ts=ts[: steps + 1], recall=recall)


def window_steps(grid: Grid, operators: dict[str, AbstractOperator], window: int | None) -> int:
    fixed = {op.window for op in operators.values()} - {None}
    asked = fixed | (set() if window is None else {min(window, grid.steps)})
    if len(asked) > 1:
        raise ValueError(
            f"The window lengths conflict: the operators work only at {sorted(fixed)} steps, and "
            f"`window` is {window}. Leave `window` out, and use operators of one length."
        )
    steps = min(asked) if asked else _short_window(grid.steps, operators)
    if fixed and grid.steps % steps:
        raise ValueError(
            f"`grid.steps` must be a multiple of the operator's window of {steps} steps, got "
            f"{grid.steps}."
        )
    return steps


def _short_window(steps: int, operators: dict[str, AbstractOperator]) -> int:
    # A basis needs a couple of samples for each coefficient.
    stretch = max([1, *(-(-op.basis.size(1) // 5) for op in operators.values())])
    lengths = [stretch * length for length in _SHORT_WINDOWS]
    # A last window of its own length compiles twice, and a very short one loses order.
    best = min(lengths, key=lambda n: (steps % n > 0, steps % n < _DEGREE * stretch))
    return min(best, steps)


def window_spans(first: Sweep, grid: Grid) -> Iterator[slice]:
    """The samples of each window. Neighbours share one."""
    steps = len(first.ts) - 1
    return (slice(start, start + steps + 1) for start in range(0, grid.steps, steps))
