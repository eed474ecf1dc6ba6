"""The sweep along the true solution, and the coupled solve with a surrogate."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...._base.arrays import nonzero
from ...._core.axes import Iterate
from ...._core.delays import recall_along
from ...._core.march import relax
from ...._core.operators.rk4 import RK4
from ...._core.problem import Problem
from ...._core.sweep import Sweep
from ...._model.grid import Grid
from ...._model.modules import Modules
from ..._surrogate import Coupled
from ..data.runs import Run
from ..data.source import ExampleSource
from ..surrogate import WindowedSurrogate

_ROUND_OFF = 1e-3  # of an output's size: in float32, a hundredth of less cannot be measured
_MOST_WINDOWS = 128  # that are measured, spread over the horizon
_ITERATIONS = 40  # the first half only finds the leading direction


def operators_with(source: ExampleSource, surrogate: WindowedSurrogate | None) -> Any:
    """For a solve. Every other type keeps the integrator that made the data."""
    operators: dict[str, Any] = dict.fromkeys(source.scales, RK4(substeps=source.substeps))
    operators[source.module] = surrogate or operators[source.module]
    return Modules(source.system).as_given(operators)


def window_of(
    first: Sweep, grid: Grid, runs: dict[str, Run], start: Array
) -> tuple[Sweep, Iterate]:
    """The sweep from sample `start` of `runs` on, and their outputs over its window."""

    def part(waveform: Array, axis: int) -> Array:
        return jax.lax.dynamic_slice_in_dim(waveform, start, len(first.ts), axis)

    ys = {key: run.ys for key, run in runs.items()}
    x0: dict[str, Array | None] = {key: run.xs[:, start] for key, run in runs.items()}
    recall = recall_along(first.system, grid, ys, start, len(first.ts))
    sweep = first.over(part(grid.ts(jnp.float32), 0), x0, recall)
    return sweep, sweep.encode({key: part(run.ys, 1) for key, run in runs.items()})


@eqx.filter_jit
def _growth(
    problem: Problem, source: ExampleSource, runs: dict[str, Run], singular: bool
) -> Float[Array, ""]:
    """The largest eigenvalue or singular value of `J_F` in any window, by power iteration."""
    first = problem.first_sweep()
    window = len(first.ts) - 1
    units = {key: nonzero(scale.y_spread)[:, None, None] for key, scale in source.scales.items()}

    def in_window(start: Array) -> Array:
        sweep, x = window_of(first, source.grid, runs, start)
        flat, unflatten = ravel_pytree(jax.tree.map(jnp.divide, x, units))

        def scaled(flat: Array) -> Array:
            ys = sweep(jax.tree.map(jnp.multiply, unflatten(flat), units))[0]
            return ravel_pytree(jax.tree.map(jnp.divide, ys, units))[0]

        product = jax.linearize(scaled, flat)[1]

        def step(v: Array, _: None) -> tuple[Array, Array]:
            v = product(v / nonzero(jnp.linalg.norm(v)))
            v = jax.linear_transpose(product, flat)(v)[0] if singular else v
            return v, jnp.linalg.norm(v)

        probe = jax.random.normal(jax.random.key(0), flat.shape, flat.dtype)
        growth = jax.lax.scan(step, probe, length=_ITERATIONS // (1 + singular))[1]
        return jnp.exp(jnp.log(growth[len(growth) // 2 :]).mean() / (1 + singular))

    starts = np.arange(0, source.grid.steps, window)
    return jax.lax.map(in_window, starts[:: -(-len(starts) // _MOST_WINDOWS)]).max()


def true_gain(source: ExampleSource, window: int) -> float:
    """By how much one sweep of the integrator can magnify a change of the outputs."""
    problem = Problem(source.system, source.grid, operators_with(source, None), window=window)
    return float(_growth(problem, source, source.given_runs(), singular=True))


def with_coupled(
    surrogate: WindowedSurrogate, source: ExampleSource, repairs: tuple[str, ...] = ()
) -> WindowedSurrogate:
    """`surrogate`, with what it does in the given system."""
    system, grid, runs = source.system, source.grid, source.given_runs()
    operators, error = operators_with(source, surrogate), None
    rho = float(_growth(Problem(system, grid, operators), source, runs, singular=False))
    solution = relax(system, grid, operators, solver=None, window=None, throw=False)
    if solution.successful:
        found = Modules(system).by_type(solution.ys)
        error = max(_relative_error(np.asarray(found[k]), np.asarray(runs[k].ys)) for k in runs)
    rho = rho if np.isfinite(rho) else float(np.finfo(np.float32).max)  # a file holds no NaN
    return dataclasses.replace(surrogate, coupled=Coupled(error=error, rho=rho, repairs=repairs))


def _relative_error(found: np.ndarray, true: np.ndarray) -> float:
    """Of the worst output, relative to its variation: an offset must not flatter it."""
    errors = np.sqrt(np.mean((found - true) ** 2, (0, 1), float))
    sizes = np.maximum(true.std((0, 1), float), _ROUND_OFF * abs(true).max((0, 1)))
    return float(np.max(errors / nonzero(sizes), initial=0))
