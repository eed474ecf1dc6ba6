"""Waveform relaxation, window after window."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._adjoint import AbstractAdjoint, ImplicitAdjoint, Search
from ._arrays import count, numbers_to_arrays
from ._closures import hoist
from ._failure import guard
from ._grid import Grid
from ._operators.base import AbstractOperator
from ._operators.rk4 import RK4
from ._solution import RESULTS, Solution
from ._solvers.loop import AbstractSolver, Outcome
from ._solvers.newton import Newton
from ._solvers.norms import select, zeros_like
from ._solvers.picard import Picard
from ._sweep import Iterate, States, Waveforms, flip
from ._system import System, as_given, by_type, check_problem
from ._windows import as_waveforms, extrapolate, first_window, operators_for


def solve(
    system: System,
    grid: Grid,
    operator: AbstractOperator | dict[str, AbstractOperator] = RK4(),
    *,
    solver: AbstractSolver | None = None,
    adjoint: AbstractAdjoint = ImplicitAdjoint(),
    window: int | None = None,
    guess: Any = None,
    throw: bool = True,
    history: bool = False,
    save_every: int = 1,
) -> Solution:
    """Find the waveforms on which all modules agree, `X = F(X)`.

    Args:
        system: The coupled system.
        grid: The sample times.
        operator: How a module turns inputs into outputs; one, or a dict with one for each type.
        solver: `Newton()` by default if any operator is learned, and otherwise `Picard()`.
        adjoint: How the solve is differentiated.
        window: Steps for each window. The default is the operator's own length, or else about 10.
            `grid.steps` solves for the whole trajectory at once, as the paper does.
        guess: Waveforms to start from, shaped like the outputs at every sample.
        throw: Whether a failed solve or derivative raises. Otherwise `result` reports the first
            and the second is NaN.
        history: Whether to record the residual of every iteration in `Solution.history`.
        save_every: Keep only `ts[::save_every]`, so that a long run fits in memory.
    """
    check_problem(system, grid)
    operators = operators_for(system, grid, operator)
    solver = default_solver(operators) if solver is None else solver
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"`solver` must be a solver such as twt.Picard(), got {solver!r:.80}.")
    if not isinstance(adjoint, AbstractAdjoint):
        raise TypeError(
            f"`adjoint` must be an adjoint such as twt.ImplicitAdjoint(), got {adjoint!r:.80}."
        )
    search = Search(numbers_to_arrays(guess, "guess"), None, solver, throw, history)
    window = None if window is None else count(window, "window")
    stride = count(save_every, "save_every")
    solution, steps = _solve(system, grid, operators, search, adjoint, window, stride)
    return guard(solution, grid, steps) if throw else solution


def default_solver(operators: dict[str, AbstractOperator]) -> AbstractSolver:
    return Newton() if any(op.learned for op in operators.values()) else Picard()


class _March(NamedTuple):
    states: States
    previous: Iterate  # the last window's samples, flipped
    saved: Waveforms


@eqx.filter_jit
def _solve(
    system: System,
    grid: Grid,
    operators: dict[str, AbstractOperator],
    search: Search,
    adjoint: AbstractAdjoint,
    window: int | None,
    stride: int,
) -> tuple[Solution, int]:
    first = first_window(system, grid, operators, window)
    ts, steps = grid.ts(first.ts.dtype), len(first.ts) - 1
    given = None if search.guess is None else as_waveforms(first, grid, search.guess, "guess")

    def advance(march: _March, start: Array, steps: int) -> tuple[_March, Outcome]:
        sweep = first.over(jax.lax.dynamic_slice_in_dim(ts, start, steps + 1), march.states)
        held = sweep.hold(flip(march.previous))
        if given is not None:
            guess = {
                k: jax.lax.dynamic_slice_in_dim(y, start, steps + 1, 1) for k, y in given.items()
            }
        elif steps == grid.steps and any(op.learned for op in operators.values()):
            guess = zeros_like(held)  # a drive held for so long is unlike any training data
        else:
            guess = flip({key: extrapolate(y, steps + 1) for key, y in march.previous.items()})
        starts = guess, held
        if steps == grid.steps:  # XLA would take seconds to transform constants while compiling
            starts = jax.lax.optimization_barrier(jax.lax.stop_gradient(starts))
        starts = [sweep.encode(each) for each in starts]

        # Hoisted, so that the adjoint sees what the user's functions close over.
        x, states, outcome = adjoint.fixed_point(
            hoist(sweep, starts[0]),
            Search(starts[0], starts[1], search.solver, search.throw, search.history),
        )
        ys = sweep.decode(x)
        # Where two windows meet, the earlier one's sample stands.
        joined = {key: y.at[:, :1].set(held[key][:, :1]) for key, y in ys.items()}
        kept = select(start == 0, ys, joined)
        saved = {key: _save(march.saved[key], y, start, stride) for key, y in kept.items()}
        return _March(states, flip(ys), saved), outcome

    samples = grid.steps // stride + 1
    previous = first.hold(first.outputs_at_start())
    spare = 0 if stride == 1 else 1 + steps // stride
    saved = {
        key: jnp.zeros((len(y), samples + spare, y.shape[2]), y.dtype)
        for key, y in previous.items()
    }
    march = _March(by_type(system, system.x0, "x0"), flip(previous), saved)
    whole, rest = divmod(grid.steps, steps)
    if whole == 1:  # not scanned, since a latent state cannot be carried
        march, outcome = advance(march, jnp.array(0), steps)
        outcomes = jax.tree.map(lambda leaf: leaf[None], outcome)
    else:
        starts = steps * jnp.arange(whole)
        march, outcomes = jax.lax.scan(lambda m, start: advance(m, start, steps), march, starts)
    if rest:
        march, outcome = advance(march, jnp.array(whole * steps), rest)
        outcomes = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), outcomes, outcome)

    failed = outcomes.result != RESULTS.successful
    solution = Solution(
        ts=ts[::stride],
        ys=as_given(system, {key: y[:, :samples] for key, y in march.saved.items()}),
        x1=as_given(system, march.states),
        result=jax.tree.map(lambda leaf: leaf[jnp.argmax(failed)], outcomes.result),
        residual=jnp.where(jnp.isnan(outcomes.residual).any(), jnp.nan, outcomes.residual.max()),
        stats={
            "iterations": outcomes.iterations.sum(dtype=jnp.int32),
            "sweeps": outcomes.sweeps.sum(dtype=jnp.int32),
            "failed_window": jnp.where(failed.any(), jnp.argmax(failed), -1).astype(jnp.int32),
        },
        history=outcomes.history,
    )
    return solution, steps


def _save(saved: Array, ys: Array, start: Array, stride: int) -> Array:
    """Write the samples of a window that fall on the stride. The next overwrites any surplus."""
    slot = -(-start // stride)
    if stride > 1:
        offsets = slot * stride - start + stride * jnp.arange((ys.shape[1] - 1) // stride + 1)
        ys = jnp.take(ys, offsets, axis=1, mode="clip")
    return jax.lax.dynamic_update_slice_in_dim(saved, ys, slot, 1)
