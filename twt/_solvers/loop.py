"""The one loop that drives every solver. Solvers propose points; only the loop judges them."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, PyTree

from .._arrays import count, tolerance
from .._solution import RESULTS
from .norms import defect_and_size, nonzero, select

Map = Callable[[PyTree], PyTree]
MapWithAux = Callable[[PyTree], tuple[PyTree, PyTree]]

_ROUND_OFF = 1e3  # in units of eps: below it, a residual that stops falling will not fall again
_PATIENCE = 20  # evaluations without a new best residual
_SMALL = 1e-4  # float32's round-off inside an operator stalls the residual below this
_GROWTH = 1e3  # of the defect over its smallest value, for a failure to count as divergence


def default_rtol(dtype: DTypeLike) -> float:
    """Some digits short of the dtype's, which leaves room for round-off to be amplified."""
    return 1e-10 if dtype == jnp.float64 else max(1e-5, 10 * float(jnp.finfo(dtype).eps))


class Proposal(NamedTuple):
    """The next point to evaluate, and the work that went into it."""

    x: PyTree
    state: Any
    iterations: Array | int = 1
    sweeps: Array | int = 0


class AbstractSolver(eqx.Module):
    """Finds `x = fn(x)`, to `‖x − fn(x)‖₂ ≤ atol + rtol max(‖x‖₂, ‖fn(x)‖₂)` in every channel."""

    rtol: eqx.AbstractVar[float | None]
    atol: eqx.AbstractVar[float]
    max_steps: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        if self.rtol is not None:
            tolerance(self.rtol, "rtol")
        tolerance(self.atol, "atol")
        count(self.max_steps, "max_steps", minimum=0)

    @abc.abstractmethod
    def init(self, x: PyTree) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, fn: Map, x: PyTree, fx: PyTree, state: Any) -> Proposal:
        """Propose the next point. The first call has `fx = x`, and must propose `x` itself."""

    def can_retreat(self, state: Any) -> Array | bool:
        """Whether the next step can recover from a proposal at which `fn` is not finite."""
        return False

    def rtol_for(self, x: PyTree) -> float:
        dtype = jnp.result_type(*jax.tree.leaves(x))
        return default_rtol(dtype) if self.rtol is None else self.rtol


class Outcome(NamedTuple):
    """How the solve of one fixed point ended."""

    result: RESULTS
    residual: Array
    iterations: Array
    sweeps: Array
    history: Array | None


class _Pass(NamedTuple):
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
    return jnp.all((defect <= solver.atol + solver.rtol_for(size) * size) & jnp.isfinite(size))


def all_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def iterate(
    fn: MapWithAux, guess: PyTree, solver: AbstractSolver, history: bool
) -> tuple[PyTree, PyTree, Outcome]:
    """Solve `x = fn(x)[0]`. Returns `x`, `fn(x)[1]` and the verdict on that very `x`."""
    dtype = jnp.result_type(*jax.tree.leaves(guess))
    eps = float(jnp.finfo(dtype).eps)

    def advance(last: _Pass) -> _Pass:
        x, state, iterations, sweeps = solver.step(lambda x: fn(x)[0], last.x, last.fx, last.state)
        fx, aux = fn(x)
        iterations = last.iterations + jnp.where(last.sweeps == 0, 0, iterations).astype(jnp.int32)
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
        return _Pass(
            x,
            fx,
            aux,
            state,
            iterations,
            last.sweeps + 1 + sweeps,
            residual,
            jnp.fmin(last.best, residual),
            since_best,
            defect.max(),
            jnp.fmin(last.least_defect, defect.max()),
            converged,
            done,
            None if last.history is None else last.history.at[iterations].set(residual),
        )

    zero, inf, no = jnp.zeros((), jnp.int32), jnp.array(math.inf, dtype), jnp.array(False)
    aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, guess)[1])
    record = jnp.full(solver.max_steps + 1, jnp.nan, dtype) if history else None
    state = solver.init(guess)
    first = _Pass(guess, guess, aux, state, zero, zero, inf, inf, zero, inf, inf, no, no, record)
    end = jax.lax.while_loop(lambda last: ~last.done, advance, first)

    stalled = (end.residual < max(_SMALL, _ROUND_OFF * eps)) & (end.since_best >= _PATIENCE)
    result = RESULTS.where(stalled, RESULTS.stalled, RESULTS.max_steps_reached)
    grew = (end.defect > _GROWTH * end.least_defect) & (end.residual > _SMALL)
    result = RESULTS.where(grew, RESULTS.diverged, result)
    result = RESULTS.where(end.converged, RESULTS.successful, result)
    result = RESULTS.where(all_finite((end.residual, end.aux)), result, RESULTS.nonfinite)
    return end.x, end.aux, Outcome(result, end.residual, end.iterations, end.sweeps, end.history)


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

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, guess))
    return jax.lax.while_loop(unfinished, again, (0, nothing))[1]
