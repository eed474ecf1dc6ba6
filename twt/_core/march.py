"""Waveform relaxation, window after window."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.arrays import numbers_to_arrays
from .._base.closures import convert_closure
from .._base.limits import check_values
from .._base.trees import all_finite, replaced, select, subtract, without_derivatives, zeros_like
from .._model.delays.history import History
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.solution import RESULTS, Solution
from .._model.system import System
from .adjoint import AbstractAdjoint, FixedPointOptions, ImplicitAdjoint
from .algebraic import consistent_outputs
from .axes import Iterate, States, Waveforms, from_channel_major, to_channel_major
from .basis import Samples
from .delays import empty_history, frozen, sources_along
from .failure import flag_unstable, raise_on_failure
from .guess import as_waveforms, extrapolate
from .operators.base import AbstractOperator
from .operators.diffrax import Diffrax, gave_up
from .operators.rk4 import RK4
from .problem import Problem
from .sharding import with_auto_axes
from .solvers.base import AbstractSolver
from .solvers.loop import Outcome
from .stability import RK4_LIMIT, unresolved_modes
from .sweep import Sweep
from .trace_key import once_per_system


def relax(
    system: System,
    grid: Grid,
    operator: Any,
    *,
    solver: AbstractSolver | None,
    window: int | None,
    adjoint: AbstractAdjoint = ImplicitAdjoint(),
    guess: Any = None,
    stride: int = 1,
    throw: bool = True,
    history: bool = False,
) -> Solution:
    """Solve `X = F(X)` in each window, from the states in which the one before ended."""
    problem = Problem(system, grid, operator, solver=solver, window=window)
    options = adjoint, numbers_to_arrays(guess, "guess"), stride, throw, history
    keyed = once_per_system(system, (grid, operator, solver, window, options), problem.keyed_system)
    solution, steps = _solve(problem.with_system(keyed), *options)
    return raise_on_failure(solution, grid, steps, problem.remedies(steps)) if throw else solution


class _WindowCarry(NamedTuple):
    """What one window hands to the next."""

    states: States
    previous: Iterate  # the last window's samples
    saved: Waveforms
    extremes: tuple[States, States]  # the lowest and the highest of `states` so far
    past: Array | None  # the samples that delays keep


@eqx.filter_jit
def _solve(problem: Problem, *options: Any) -> tuple[Solution, int]:
    """The solution, and the number of steps in a window."""
    return with_auto_axes(_march, problem, *options, x0=problem.system.x0)


def _march(
    problem: Problem, adjoint: AbstractAdjoint, given: Any, stride: int, throw: bool, history: bool
) -> tuple[Solution, int]:
    system, grid, first = problem.system, problem.grid, problem.first_sweep()
    ts, steps = grid.ts(first.ts.dtype), len(first.ts) - 1
    given = None if given is None else as_waveforms(first, grid, given, "guess")
    blank = empty_history(system, grid, problem.memory, throw) if problem.memory else None
    # Whether the guess has the right first sample, which delays read before the start.
    knows_first = given is None and not problem.learned and not Modules(system).has_feedthrough
    knows_first &= all(isinstance(op.basis, Samples) for op in problem.operators.values())

    def solve_window(carry: _WindowCarry, start: Array, steps: int) -> tuple[_WindowCarry, Outcome]:
        past = blank and replaced(blank, samples=carry.past)
        recall = past and past.recall(start, steps + 1)
        sweep = first.over(jax.lax.dynamic_slice_in_dim(ts, start, steps + 1), carry.states, recall)
        held = sweep.hold(from_channel_major(carry.previous))
        if given is not None:
            guess = {
                k: jax.lax.dynamic_slice_in_dim(y, start, steps + 1, 1) for k, y in given.items()
            }
        elif steps == grid.steps and problem.learned:
            guess = zeros_like(held)  # a drive held for so long is far from any training data
        else:
            guess = from_channel_major(
                {key: extrapolate(y, steps + 1) for key, y in carry.previous.items()}
            )
        starts = guess, held
        if steps == grid.steps:  # XLA would take seconds to transform constants while compiling
            starts = jax.lax.optimization_barrier(jax.lax.stop_gradient(starts))
        starts = [sweep.encode(each) for each in starts]

        options = FixedPointOptions(
            guess=starts[0],
            fallback=starts[1],
            solver=problem.solver,
            throw=throw,
            history=history,
            is_constant=recall and recall.is_ahead & (knows_first | (start > 0)),
        )
        # Converted, so that the adjoint sees the arrays that the user's functions close over.
        x, states, outcome = adjoint.fixed_point(convert_closure(sweep, options.guess), options)
        ys = sweep.decode(x)
        saved = {key: _save(carry.saved[key], y, start, stride) for key, y in ys.items()}
        outcome = outcome._replace(result=_with_reason(outcome.result, problem, states))
        if Modules(system).has_feedthrough and not past:
            outcome = outcome._replace(result=_blaming_a_loop(outcome.result, sweep, states))
        extremes = _widen(carry.extremes, states)
        past = past and past.with_window(start, sources_along(past.stencils.taps, sweep.ts, ys))
        return _WindowCarry(
            states=states,
            previous=to_channel_major(ys),
            saved=saved,
            extremes=extremes,
            past=past and past.samples,
        ), outcome

    samples = grid.steps // stride + 1
    previous = first.hold(first.outputs_at_start())
    check_values(sum(y[:, 0].size for y in previous.values()), grid.steps, stride, steps)
    spare = 0 if stride == 1 else 1 + steps // stride
    saved = {
        key: jnp.zeros((len(y), samples + spare, y.shape[2]), y.dtype)
        for key, y in previous.items()
    }
    x0 = Modules(system).by_type(system.x0)
    carry = _WindowCarry(
        states=x0,
        previous=to_channel_major(previous),
        saved=saved,
        extremes=without_derivatives((x0, x0)),
        past=blank and blank.samples,
    )
    whole, rest = divmod(grid.steps, steps)
    if whole == 1:  # not scanned, since a latent state cannot be carried
        carry, outcome = solve_window(carry, jnp.array(0), steps)
        outcomes = jax.tree.map(lambda leaf: leaf[None], outcome)
    else:
        starts = steps * jnp.arange(whole)
        carry, outcomes = jax.lax.scan(
            lambda carry, start: solve_window(carry, start, steps), carry, starts
        )
    if rest:
        carry, outcome = solve_window(carry, jnp.array(whole * steps), rest)
        outcomes = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), outcomes, outcome)

    failed = outcomes.result != RESULTS.successful
    solution = Solution(
        ts=ts[::stride],
        ys=Modules(system).as_given({key: y[:, :samples] for key, y in carry.saved.items()}),
        x1=Modules(system).as_given(carry.states),
        result=jax.tree.map(lambda leaf: leaf[jnp.argmax(failed)], outcomes.result),
        residual=jnp.where(jnp.isnan(outcomes.residual).any(), jnp.nan, outcomes.residual.max()),
        stats={
            "iterations": outcomes.iterations.sum(dtype=jnp.int32),
            "sweeps": outcomes.sweeps.sum(dtype=jnp.int32),
            "failed_window": jnp.where(failed.any(), jnp.argmax(failed), -1).astype(jnp.int32),
        },
        history=outcomes.history,
        _output_names=Modules(system).output_names,
    )
    if not problem.learned and all(x is not None for x in carry.states.values()):
        low, high = carry.extremes
        last = {key: y[:, -1] for key, y in from_channel_major(carry.previous).items()}
        at_end = _at_the_end(system, grid, replaced(blank, samples=carry.past)) if blank else system
        modes = unresolved_modes(at_end, grid, carry.states, subtract(high, low), last)
        limits = {key: _stability_limit(op) for key, op in problem.operators.items()}
        solution = flag_unstable(solution, modes.defeat_relaxation(limits), len(failed) - 1)
    return solution, steps


def _at_the_end(system: System, grid: Grid, history: History) -> System:
    sources = history.samples[grid.steps % len(history.samples)]
    sums = history.recall(grid.steps, 2).sums(jnp.stack([sources, sources]))
    return frozen(system, grid, sums[0], sources)


def _widen(extremes: tuple[States, States], states: States) -> tuple[States, States]:
    if any(x is None for x in states.values()):
        return extremes
    (low, high), states = extremes, without_derivatives(states)
    return jax.tree.map(jnp.minimum, low, states), jax.tree.map(jnp.maximum, high, states)


def _stability_limit(operator: AbstractOperator) -> float:
    return RK4_LIMIT * operator.substeps if type(operator) is RK4 else math.inf


def _with_reason(result: RESULTS, problem: Problem, states: States) -> RESULTS:
    """`result`, unless diffrax gave up, which is why the waveforms are not finite."""
    for key, operator in problem.operators.items():
        if isinstance(operator, Diffrax):
            result = RESULTS.where(gave_up(states[key]), RESULTS.integrator_failed, result)
    return result


def _blaming_a_loop(result: RESULTS, sweep: Sweep, states: States) -> RESULTS:
    """`result`, unless it failed and the outputs at either end of the window have no solution."""
    system, ts, states = without_derivatives((sweep.system, sweep.ts, states))
    x0 = Modules(system).by_type(system.x0)
    x1 = x0 if any(x is None for x in states.values()) else select(all_finite(states), states, x0)

    def has_solutions() -> Array:
        ends = ts[np.array([0, -1])], jax.tree.map(lambda *xs: jnp.stack(xs), x0, x1)
        return jax.lax.map(lambda end: consistent_outputs(system, *end)[1], ends).all()

    suspect = (result != RESULTS.successful) & all_finite(x0)
    sound = jax.lax.cond(suspect, has_solutions, lambda: jnp.array(True))
    return RESULTS.where(sound, result, RESULTS.algebraic_loop)


def _save(saved: Array, ys: Array, start: Array, stride: int) -> Array:
    """Fill in the samples of a window that fall on the stride."""
    slot, steps = -(-start // stride), ys.shape[1] - 1
    offsets = slot * stride - start + stride * jnp.arange(steps // stride + 1)
    if stride > 1:
        ys = jnp.take(ys, offsets, axis=1, mode="clip")
    # Where two windows meet, the earlier one's sample stands.
    own = (offsets <= steps) & ((offsets > 0) | (start == 0))
    # Added to zeros, since the reverse of overwriting would copy all of `saved` in each window.
    axes = jax.lax.ScatterDimensionNumbers((0, 1, 2), (), (1,))
    ys = jnp.where(own[:, None], ys, 0)
    return jax.lax.scatter_add(saved, slot[None], ys, axes, mode="promise_in_bounds")
