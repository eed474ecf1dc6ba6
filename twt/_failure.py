"""Raising on failure, eagerly and under every JAX transformation."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._grid import Grid
from ._solution import RESULTS, Solution

_FAILURES = (RESULTS.max_steps_reached, RESULTS.diverged, RESULTS.stalled, RESULTS.nonfinite)


@dataclasses.dataclass(frozen=True)
class _Messages(Sequence[str]):
    """One message for each window and failure, written only when it is raised."""

    grid: Grid
    window: int

    def __len__(self) -> int:
        return -(-self.grid.steps // self.window) * len(_FAILURES)

    def __getitem__(self, index: Any) -> Any:
        window, failure = divmod(range(len(self))[index], len(_FAILURES))
        steps = window * self.window, min((window + 1) * self.window, self.grid.steps)
        start, end = (self.grid.t0 + step * self.grid.dt for step in steps)
        return (
            f"The solve failed in window {window} (t = {start:g} to {end:g}). "
            f"{RESULTS[_FAILURES[failure]]} Pass throw=False to get the failure in `result`."
        )


def guard(solution: Solution, grid: Grid, window: int) -> Solution:
    """Raise unless `solution` is successful."""
    successful = solution.successful
    concrete = not isinstance(successful, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]
    if concrete and successful:
        return solution
    failure = jnp.argmax(jnp.stack([solution.result == member for member in _FAILURES]))
    index = solution.stats["failed_window"] * len(_FAILURES) + failure
    messages = _Messages(grid, window)
    if concrete:
        raise eqx.EquinoxRuntimeError(messages[int(index)])

    # A factor, and not a check on the values: derivatives keep it even where the values are unused.
    one: Array = jnp.ones((), solution.ts.dtype)
    one = eqx.branched_error_if(one, ~successful, index, messages)
    ys, x1 = jax.tree.map(lambda leaf: one * leaf, (solution.ys, solution.x1))
    return Solution(
        solution.ts, ys, x1, solution.result, solution.residual, solution.stats, solution.history
    )
