"""The one loop that drives every solver. Solvers propose points; only the loop judges them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays import namespace, nonzero
from .._solution import RESULTS
from .._trees import all_finite, select, zeros_like
from .base import AbstractSolver, Proposal
from .norms import defect_and_size

MapWithAux = Callable[[PyTree], tuple[PyTree, PyTree]]

_ROUND_OFF = 1e3  # in units of eps: below it, a residual that stops falling will not fall again
_PATIENCE = 20  # evaluations without a new best residual
_SMALL = 1e-4  # float32's round-off inside an operator stalls the residual below this
_GROWTH = 1e3  # of the defect over its smallest value, for a failure to count as divergence


class Outcome(NamedTuple):
    """How the solve of one fixed point ended."""

    result: RESULTS
    residual: Array
    iterations: Array
    sweeps: Array
    history: Array | None


class _LoopState(NamedTuple):
    x: PyTree
    fx: PyTree
    aux: PyTree
    state: Any
    iterations: Array
    sweeps: Array
    residual: Array
    best: Array
    since_best: Array
    defect: Array
    least_defect: Array
    converged: Array
    done: Array
    history: Array | None


def meets_tolerance(solver: AbstractSolver, defect: Array, size: Array) -> Array:
    return converged_channels(defect, size, solver.rtol_for(size), solver.atol).all()


def converged_channels(defect: Array, size: Array, rtol: float, atol: float) -> Array:
    return (defect <= atol + rtol * size) & namespace(size).isfinite(size)


def iterate(
    fn: MapWithAux, guess: PyTree, solver: AbstractSolver, history: bool
) -> tuple[PyTree, PyTree, Outcome]:
    """Solve `x = fn(x)[0]`. Returns `x`, `fn(x)[1]` and the verdict on that very `x`."""
    dtype = jnp.result_type(*jax.tree.leaves(guess))
    eps = float(jnp.finfo(dtype).eps)

    def propose(last: _LoopState) -> Proposal:
        found = solver.step(lambda x: fn(x)[0], last.x, last.fx, last.state)
        return found._replace(
            iterations=jnp.int32(found.iterations), sweeps=jnp.int32(found.sweeps)
        )

    def keep_guess(last: _LoopState) -> Proposal:
        return Proposal(x=last.x, state=last.state, iterations=zero, sweeps=zero)

    def advance(last: _LoopState) -> _LoopState:
        # The guess is evaluated inside the loop too, so that `fn` is compiled once.
        x, state, iterations, sweeps = jax.lax.cond(last.sweeps == 0, keep_guess, propose, last)
        fx, aux = fn(x)
        iterations = last.iterations + iterations
        defect, size = defect_and_size(x, fx)
        residual = jnp.max(defect / nonzero(size))
        converged = meets_tolerance(solver, defect, size)
        since_best = jnp.where(residual < last.best, 0, last.since_best + 1)
        done = (
            converged
            | (iterations >= solver.max_steps)
            | ~(jnp.isfinite(residual) | solver.can_retreat(state))
            | ((since_best >= _PATIENCE) & (residual < _ROUND_OFF * eps))
            | ((defect.max() * eps**2 > last.least_defect) & ~jnp.array(solver.can_retreat(state)))
        )
        return _LoopState(
            x=x,
            fx=fx,
            aux=aux,
            state=state,
            iterations=iterations,
            sweeps=last.sweeps + 1 + sweeps,
            residual=residual,
            best=jnp.fmin(last.best, residual),
            since_best=since_best,
            defect=defect.max(),
            least_defect=jnp.fmin(last.least_defect, defect.max()),
            converged=converged,
            done=done,
            history=None if last.history is None else last.history.at[iterations].set(residual),
        )

    zero, inf, no = jnp.zeros((), jnp.int32), jnp.array(math.inf, dtype), jnp.array(False)
    first = _LoopState(
        x=guess,
        fx=guess,
        aux=zeros_like(jax.eval_shape(fn, guess)[1]),
        state=solver.init(guess),
        iterations=zero,
        sweeps=zero,
        residual=inf,
        best=inf,
        since_best=zero,
        defect=inf,
        least_defect=inf,
        converged=no,
        done=no,
        history=jnp.full(solver.max_steps + 1, jnp.nan, dtype) if history else None,
    )
    end = jax.lax.while_loop(lambda last: ~last.done, advance, first)

    stalled = (end.residual < max(_SMALL, _ROUND_OFF * eps)) & (end.since_best >= _PATIENCE)
    result = RESULTS.where(stalled, RESULTS.stalled, RESULTS.max_steps_reached)
    grew = (end.defect > _GROWTH * end.least_defect) & (end.residual > _SMALL)
    result = RESULTS.where(grew, RESULTS.diverged, result)
    result = RESULTS.where(end.converged, RESULTS.successful, result)
    result = RESULTS.where(all_finite((end.residual, end.aux)), result, RESULTS.nonfinite)
    outcome = Outcome(
        result=result,
        residual=end.residual,
        iterations=end.iterations,
        sweeps=end.sweeps,
        history=end.history,
    )
    return end.x, end.aux, outcome


@eqx.filter_jit  # so that derivative rules trace it only once
def iterate_with_fallback(
    fn: MapWithAux, guess: PyTree, fallback: PyTree, solver: AbstractSolver, history: bool
) -> tuple[PyTree, PyTree, Outcome]:
    """`iterate`, and once more from `fallback` if `guess` led out of the domain of `fn`."""
    attempt = jax.jit(lambda start: iterate(fn, start, solver, history))  # traced once

    def again(carry: Any) -> Any:
        attempts, (_, _, before) = carry
        x, aux, outcome = attempt(select(attempts == 0, guess, fallback))
        iterations, sweeps = outcome.iterations + before.iterations, outcome.sweeps + before.sweeps
        return attempts + 1, (x, aux, outcome._replace(iterations=iterations, sweeps=sweeps))

    def unfinished(carry: Any) -> Array:
        attempts, (_, _, outcome) = carry
        return (attempts == 0) | ((attempts == 1) & (outcome.result == RESULTS.nonfinite))

    nothing = zeros_like(jax.eval_shape(attempt, guess))
    return jax.lax.while_loop(unfinished, again, (0, nothing))[1]
