"""Cutting the horizon into windows, and guessing each from the last."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arrays import as_floats, count
from ._grid import Grid
from ._operators.base import AbstractOperator, check_operator
from ._operators.conventions import differences
from ._sweep import Sweep, Waveforms
from ._system import System, by_type, check_shapes, dtype_of, label

_SHORT_WINDOWS = (10, 12, 11, 9, 8, 13, 14, 15, 16)  # around the fastest: see docs/performance.md
_DEGREE = 3  # of the widest stencil
_TERMS = 7  # of the extrapolation: with one fewer, the oscillators take a third more sweeps


def operators_for(system: System, grid: Grid, operator: Any) -> dict[str, AbstractOperator]:
    """One checked operator for each module type."""
    operators: dict[str, Any]
    if isinstance(operator, dict):
        operators = by_type(system, operator, "operator")
    else:
        operators = dict.fromkeys(by_type(system, system.dynamics, "dynamics"), operator)
    for key, member in operators.items():
        check_operator(member, label("operator", key))
        member.check_grid(grid)
    return operators


def first_window(
    system: System, grid: Grid, operators: dict[str, AbstractOperator], window: int | None
) -> Sweep:
    """The sweep over the first window. Only the last window may have another length."""
    check_shapes(system)
    ts = grid.ts(dtype_of(system))
    fixed = {op.window for op in operators.values()} - {None}
    asked = fixed | (set() if window is None else {min(count(window, "window"), grid.steps)})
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
    sweep = Sweep(system, operators, ts[: steps + 1])
    _, x1 = jax.eval_shape(lambda: sweep(sweep.encode(sweep.hold(sweep.outputs_at_start()))))
    if steps == grid.steps or all(state is not None for state in x1.values()):
        return sweep
    if asked:
        raise ValueError(
            "An operator that returns `x1 = None` serves for a single window, but the grid has "
            f"{grid.steps} steps and the window {steps}. Make them equal, or return the end state."
        )
    return sweep.over(ts)


def _short_window(steps: int, operators: dict[str, AbstractOperator]) -> int:
    # A basis needs a couple of samples for each coefficient.
    stretch = max(1, *(-(-op.basis.size(1) // 5) for op in operators.values()))
    lengths = [stretch * length for length in _SHORT_WINDOWS]
    # A last window of its own length compiles twice, and a very short one loses order.
    best = min(lengths, key=lambda n: (steps % n > 0, steps % n < _DEGREE * stretch))
    return min(best, steps)


def as_waveforms(sweep: Sweep, grid: Grid, value: Any, name: str) -> Waveforms:
    """`value`, which a user passed in the form of `sol.ys`."""
    waveforms = {}
    for key, start in jax.eval_shape(lambda: sweep.outputs_at_start()).items():
        leaf = as_floats(by_type(sweep.system, value, name)[key], label(name, key))
        expected = (start.shape[0], grid.steps + 1, start.shape[2])
        if leaf.shape != expected:
            raise ValueError(
                f"`{label(name, key)}` must have shape (modules, steps + 1, outputs) = {expected}, "
                f"got {leaf.shape}."
            )
        waveforms[key] = leaf.astype(start.dtype)
    return waveforms


def extrapolate(previous: Float[Array, "channels samples modules"], points: int) -> Array:
    """Continue the waveforms `previous` to `points` samples from their last.

    Newton's backward series is summed up to its smallest term, so the degree is high for smooth
    waveforms and low for spikes, noise or a long window.
    """
    steps = previous.shape[1] - 1
    spacing, terms = max(1, steps // 10), min(_TERMS, steps)
    nodes = tuple(previous[:, steps - spacing * n, None] for n in range(terms + 1))
    guess, *changes = differences(nodes)
    ahead = np.arange(points)[:, None] / spacing
    binomials = np.cumprod((ahead + np.arange(terms)) / np.arange(1, terms + 1), axis=1)
    weights = jnp.asarray(binomials, previous.dtype)
    sizes = weights[-1] * jnp.abs(jnp.concatenate(changes, 1)).sum(2)
    smallest = jnp.argmin(sizes, axis=1)[:, None, None]
    for n, change in enumerate(changes):
        guess += jnp.where(n < smallest, weights[:, n, None], 0) * change
    return guess
