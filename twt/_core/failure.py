"""Raising on failure, eagerly and under every JAX transformation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base.arrays import is_traced
from .._model.grid import Grid
from .._model.solution import RESULTS, Solution
from .remedies import Remedies

_FAILURES = (
    RESULTS.max_steps_reached,
    RESULTS.diverged,
    RESULTS.stalled,
    RESULTS.nonfinite,
    RESULTS.unstable,
    RESULTS.integrator_failed,
    RESULTS.algebraic_loop,
)

SolveError = (RuntimeError, ValueError)
"""Catches a failed solve or derivative, as in `except twt.SolveError`, with or without `jit`.

Eagerly the error is an `equinox.EquinoxRuntimeError`. Under `jit`, JAX raises its own
`JaxRuntimeError` or a `ValueError` with the same text, so this is a tuple of their bases. It
catches a bad argument too. Beside another error, unpack it: `except (*twt.SolveError, KeyError)`.
"""


# Not eqx.error_if, which on Python 3.11 trips jax.checking_leaks whenever it is traced.
@eqx.filter_jit
def raise_if(
    values: PyTree, failed: Array, message: str | Callable[[int], str], code: Array | int = 0
) -> PyTree:
    """`values`, unless `failed` in any member of a batch. Then it raises `message(code)`."""

    def fail(code: Array) -> None:
        raise eqx.EquinoxRuntimeError(message if isinstance(message, str) else message(int(code)))

    worst = eqxi.unvmap_max(jnp.where(failed, code, -1))
    one = jax.lax.cond(
        worst < 0,
        jnp.ones_like,
        lambda code: jax.pure_callback(fail, jax.ShapeDtypeStruct((), code.dtype), code),
        worst,
    )
    # A factor, and not a check on the values: derivatives keep it even where the values are unused.
    return jax.tree.map(lambda leaf: one.astype(leaf.dtype) * leaf, values)


@dataclasses.dataclass(frozen=True)
class _Message:
    """Says which failure struck which window. It is hashable, so that `raise_if` compiles once."""

    grid: Grid
    window: int
    remedies: Remedies

    def __call__(self, code: int) -> str:
        window, failure = divmod(code, len(_FAILURES))
        steps = window * self.window, min((window + 1) * self.window, self.grid.steps)
        start, end = (self.grid.t0 + step * self.grid.dt for step in steps)
        return (
            f"The solve failed in window {window} (t = {start:g} to {end:g}). "
            f"{self.remedies.message(_FAILURES[failure])} Pass throw=False to get the failure in "
            "`result`."
        )


def raise_on_failure(solution: Solution, grid: Grid, window: int, remedies: Remedies) -> Solution:
    """Raise unless `solution` is successful."""
    successful = solution.successful
    concrete = not is_traced(successful)
    if concrete and successful:
        return solution
    failure = jnp.argmax(jnp.stack([solution.result == member for member in _FAILURES]))
    code, message = (
        solution.stats["failed_window"] * len(_FAILURES) + failure,
        _Message(grid, window, remedies),
    )
    if concrete:
        raise eqx.EquinoxRuntimeError(message(int(code)))
    ys, x1 = raise_if((solution.ys, solution.x1), ~successful, message, code)
    return dataclasses.replace(solution, ys=ys, x1=x1)


def flag_unstable(solution: Solution, unstable: Array, last_window: int) -> Solution:
    """`solution`, failed and with NaN for derivatives if it was successful but is `unstable`."""
    unstable &= solution.successful
    ys, x1 = _nan_derivatives_if(unstable, (solution.ys, solution.x1))
    window = jnp.where(unstable, last_window, solution.stats["failed_window"])
    return dataclasses.replace(
        solution,
        ys=ys,
        x1=x1,
        result=RESULTS.where(unstable, RESULTS.unstable, solution.result),
        stats=solution.stats | {"failed_window": window},
    )


@jax.custom_jvp
def _nan_derivatives_if(condition: Array, values: PyTree) -> PyTree:
    return values


@_nan_derivatives_if.defjvp
def _(primals: Any, tangents: Any) -> Any:
    condition, values = primals
    return values, jax.tree.map(
        lambda d: jnp.where(condition, jnp.nan, 1).astype(d.dtype) * d, tangents[1]
    )
