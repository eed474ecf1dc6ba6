"""The one loop that drives every solver. Solvers propose points; only the loop judges them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._base.arrays import nonzero
from ..._base.trees import add, all_finite, select, subtract, zeros_like
from ..._model.solution import RESULTS
from .base import AbstractSolver, Proposal
from .continuation import STAGE_RTOL, STAGE_STEPS, Path
from .norms import defect_and_size

MapWithAux = Callable[[PyTree], tuple[PyTree, PyTree]]

_ROUND_OFF = 1e3  # in units of eps: below it, a residual that stops falling will not fall again
_PATIENCE = 20  # evaluations without a new best residual
_SMALL = 1e-4  # float32's round-off inside an operator stalls the residual below this
_GROWTH = 1e3  # of the defect over its smallest value, for a failure to count as divergence
_CYCLE = 12  # iterations that do not halve the residual, for a failure to count as cycling


class Outcome(NamedTuple):
    """How the solve of one fixed point ended."""

    result: RESULTS
    residual: Array
    iterations: Array
    sweeps: Array
    history: Array | None


class Attempt(NamedTuple):
    """A point `x`, `fn(x)[1]` and the verdict on that very `x`."""

    x: PyTree
    aux: PyTree
    outcome: Outcome
    cycled: Array  # it failed far from a solution, after a stretch with no progress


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
    milestone: Array  # a residual of at most half the last milestone
    at_milestone: Array  # the iteration that reached it
    cycled: Array  # once set it stays, since a cycling residual dips by chance
    defect: Array
    least_defect: Array
    converged: Array
    done: Array
    history: Array | None


def meets_tolerance(solver: AbstractSolver, defect: Array, size: Array) -> Array:
    return ((defect <= solver.atol + solver.rtol_for(size) * size) & jnp.isfinite(size)).all()


def iterate(
    fn: MapWithAux,
    guess: PyTree,
    solver: AbstractSolver,
    history: bool,
    max_steps: Array | int,
    enough: Array | None = None,
    is_constant: Array | None = None,
) -> Attempt:
    """Solve `x = fn(x)[0]`, to the solver's tolerance or to a residual below `enough`."""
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
        x = x if is_constant is None else select(is_constant, fx, x)
        iterations = last.iterations + iterations
        defect, size = defect_and_size(x, fx)
        residual = jnp.max(defect / nonzero(size))
        converged = meets_tolerance(solver, defect, size)
        if enough is not None:
            converged |= residual < enough
        halved = residual < last.milestone / 2
        since_best = jnp.where(residual < last.best, 0, last.since_best + 1)
        done = (
            converged
            | (iterations >= max_steps)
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
            milestone=jnp.where(halved, residual, last.milestone),
            at_milestone=jnp.where(halved, iterations, last.at_milestone),
            cycled=last.cycled | (iterations - last.at_milestone > _CYCLE),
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
        milestone=inf,
        at_milestone=zero,
        cycled=no,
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
    cycled = end.cycled & ~end.converged & ~stalled
    return Attempt(x=end.x, aux=end.aux, outcome=outcome, cycled=cycled)


class _Search(NamedTuple):
    attempts: Array
    guess: PyTree
    found: Attempt  # at full strength, with the work of all attempts
    path: Path | None  # `None` for a solver that continuation would not help
    done: Array


@eqx.filter_jit  # so that derivative rules trace it only once
def iterate_with_fallback(
    fn: MapWithAux,
    guess: PyTree,
    fallback: PyTree,
    solver: AbstractSolver,
    history: bool,
    is_constant: Array | None = None,
) -> tuple[PyTree, PyTree, Outcome]:
    """`iterate`; again from `fallback` if `guess` led out of the domain of `fn`; then continuation.

    If that fails too, the failure at full strength is returned.
    """

    @jax.jit  # all attempts share one program, which is traced once
    def attempt(guess: PyTree, path: Path | None, staged: Array) -> Attempt:
        if path is None:
            return iterate(fn, guess, solver, history, solver.max_steps, None, is_constant)
        weakened = staged & (path.target < 1)

        def blend(x: PyTree) -> Any:
            fx, aux = fn(x)
            return select(weakened, add(guess, path.target, subtract(fx, guess)), fx), aux

        start = select(staged, add(guess, 1.0, path.predict()), guess)
        max_steps = jnp.where(staged, STAGE_STEPS, solver.max_steps)
        return iterate(blend, start, solver, history, max_steps, weakened * STAGE_RTOL, is_constant)

    def again(last: _Search) -> _Search:
        staged, path = last.found.cycled, last.path
        tried = attempt(last.guess, path, staged)
        outcome, before = tried.outcome, last.found.outcome
        retry = (last.attempts == 0) & (outcome.result == RESULTS.nonfinite)
        found, go_on = tried._replace(cycled=tried.cycled & ~retry), False
        if path is not None:
            converged = outcome.result == RESULTS.successful
            onward = path.after(subtract(tried.x, last.guess), converged, outcome.iterations)
            path = select(staged, onward, path)
            found = select(staged & (path.strength < 1), last.found, found)
            go_on = found.cycled & path.is_open(solver.max_steps)
        counted = found.outcome._replace(
            iterations=before.iterations + outcome.iterations, sweeps=before.sweeps + outcome.sweeps
        )
        return _Search(
            attempts=last.attempts + 1,
            guess=select(retry, fallback, last.guess),
            found=found._replace(outcome=counted),
            path=path,
            done=~(retry | go_on),
        )

    path, no = Path.start(guess) if solver.is_locally_convergent else None, jnp.array(False)
    nothing = zeros_like(jax.eval_shape(attempt, guess, path, no))
    first = _Search(attempts=jnp.int32(0), guess=guess, found=nothing, path=path, done=no)
    x, aux, outcome, _ = jax.lax.while_loop(lambda last: ~last.done, again, first).found
    return x, aux, outcome
