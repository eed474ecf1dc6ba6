"""How a fixed point `x = fn(x)` is differentiated."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, PyTree

from .._base.arguments import check_count, check_tolerance
from .._base.trees import (
    add,
    all_finite,
    divide,
    multiply,
    select,
    subtract,
    without_derivatives,
    zeros_like,
)
from .._model.solution import RESULTS
from .failure import raise_if
from .solvers.base import AbstractSolver, Map, default_rtol
from .solvers.gmres import GMRES
from .solvers.linear import check_linear_solver, solve_linear
from .solvers.loop import MapWithAux, Outcome, iterate_with_fallback, meets_tolerance
from .solvers.norms import channel_scales, defect_and_size, norm, residual

_REFINEMENTS = 3  # linear solves at most, each on what the last left over
_CONTRACTION = 0.25  # of the residual in one product: below it, GMRES saves less than it costs


class _Refinement(NamedTuple):
    v: PyTree
    rest: PyTree  # `b − mv(v)`
    error: Array
    contracts: Array  # every step so far was a term of the Neumann series, and shrank the error
    solves: Array


class FixedPointOptions(eqx.Module):
    """How a fixed point is to be found. Derivatives do not depend on it."""

    guess: PyTree
    fallback: PyTree
    solver: AbstractSolver
    throw: bool
    history: bool
    is_constant: Array | None = None  # whether `fn` gives the same for the guess as at its solution


class AbstractAdjoint(eqx.Module):
    @abc.abstractmethod
    def fixed_point(
        self, fn: MapWithAux, options: FixedPointOptions
    ) -> tuple[PyTree, PyTree, Outcome]:
        """Like `iterate`, but differentiable in the leaves of the pytree `fn`."""


class _AbstractImplicitAdjoint(AbstractAdjoint):
    def fixed_point(
        self, fn: MapWithAux, options: FixedPointOptions
    ) -> tuple[PyTree, PyTree, Outcome]:
        x, aux, outcome = _implicit(fn, options=without_derivatives(options), adjoint=self)
        return x, aux, without_derivatives(outcome)

    @abc.abstractmethod
    def invert(self, mv: Map, b: PyTree, converged: Array, throw: bool) -> PyTree:
        """Solve `mv(v) = b`, where `mv` is `I − J` or its transpose."""


class ImplicitAdjoint(_AbstractImplicitAdjoint):
    """Solves `(I − J_Fᵀ) v = ∇𝒥`, on either side of the contraction boundary.

    It iterates `v ← ∇𝒥 + J_Fᵀ v` while that converges quickly, as it does in a short window, and
    leaves the rest to `linear_solver`.

    Memory does not depend on how many iterations the solver took. A derivative at a point that did
    not converge, or whose own solve fails, raises; with `throw=False` it is NaN.

    Attributes:
        rtol: The tolerance of the linear solve. The default suits the dtype.
        linear_solver: Any lineax solver.

    Examples:
        >>> import jax
        >>> def final(k):  # exp(−k)
        ...     room = twt.Dynamics(lambda t, x, u, p: u)
        ...     system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(k))
        ...     return twt.solve(system, twt.Grid(1.0, 20), adjoint=twt.ImplicitAdjoint()).x1[0, 0]
        >>> print(f"{jax.grad(final)(1.0):.4f}")
        -0.3679
    """

    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    linear_solver: lx.AbstractLinearSolver = eqx.field(default=GMRES(), kw_only=True)

    def __check_init__(self) -> None:
        if self.rtol is not None:
            check_tolerance(self.rtol, "rtol")
        check_linear_solver(self.linear_solver)

    def invert(self, mv: Map, b: PyTree, converged: Array, throw: bool) -> PyTree:
        rtol = default_rtol(norm(b).dtype) if self.rtol is None else self.rtol

        def by_solver(rest: PyTree) -> PyTree:
            return solve_linear(mv, rest, self.linear_solver, rtol / 10)[0]

        def refine(last: _Refinement) -> _Refinement:
            change = jax.lax.cond(last.contracts, lambda rest: rest, by_solver, last.rest)
            v = add(last.v, 1.0, change)
            rest = subtract(b, mv(v))
            error = residual(v, add(v, 1.0, rest))
            contracts = last.contracts & (error < _CONTRACTION * last.error)
            solves = last.solves + ~last.contracts
            return _Refinement(v=v, rest=rest, error=error, contracts=contracts, solves=solves)

        def unfinished(last: _Refinement) -> Array:
            return converged & (last.error > rtol) & (last.solves < _REFINEMENTS)

        start = _Refinement(
            v=zeros_like(b),
            rest=b,
            error=residual(zeros_like(b), b),
            contracts=jnp.array(True),
            solves=jnp.int32(0),
        )
        v, rest, _, contracts, _ = jax.lax.while_loop(unfinished, refine, start)
        solved = _is_solution(v, rest, b, rtol)
        v = select(contracts, add(v, 1.0, rest), v)  # one more term, at no cost
        v = jax.tree.map(lambda leaf: jnp.where(solved & converged, leaf, jnp.nan), v)
        message = (
            "The linear solve of the implicit derivative failed. Either I - J is singular at this "
            "fixed point, or a derivative of the field, the operator or the objective is not "
            "finite, or it needs more work: use a shorter `window`, or "
            "twt.ImplicitAdjoint(linear_solver=twt.GMRES(restart=..., max_steps=...))."
        )
        return raise_if(v, converged & ~solved, message) if throw else v


class NeumannAdjoint(_AbstractImplicitAdjoint):
    """Sums the series `(I − J_Fᵀ)⁻¹ = Σ (J_Fᵀ)ⁿ`, which needs `ρ < 1`. For comparison.

    Attributes:
        terms: The number of terms. If they do not suffice, the gradient raises.
    """

    terms: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_count(self.terms, "terms")

    def invert(self, mv: Map, b: PyTree, converged: Array, throw: bool) -> PyTree:
        v = jax.lax.fori_loop(1, self.terms, lambda _, v: add(b, 1.0, subtract(v, mv(v))), b)
        if not throw:
            return v
        solved = _is_solution(v, subtract(b, mv(v)), b, default_rtol(norm(b).dtype))
        message = (
            f"The Neumann series did not converge in {self.terms} terms. Raise `terms`, or past "
            "the contraction boundary use twt.ImplicitAdjoint()."
        )
        return raise_if(v, converged & ~solved, message)


def _is_solution(v: PyTree, rest: PyTree, b: PyTree, rtol: float) -> Array:
    error, size, given = norm(rest), norm(v), norm(b)
    # A singular system has a small relative residual too, once `v` is large enough.
    regular = jnp.maximum(error, jnp.finfo(size.dtype).eps * size) <= math.sqrt(rtol) * given
    return (error <= rtol * jnp.maximum(size, given)) & regular & jnp.isfinite(size)


@eqx.filter_custom_jvp
def _implicit(
    fn: MapWithAux, *, options: FixedPointOptions, adjoint: _AbstractImplicitAdjoint
) -> Any:
    return iterate_with_fallback(
        fn, options.guess, options.fallback, options.solver, options.history, options.is_constant
    )


@_implicit.def_jvp
def _implicit_jvp(
    primals: Any, tangents: Any, *, options: FixedPointOptions, adjoint: _AbstractImplicitAdjoint
) -> Any:
    """The implicit function theorem: `(I − J_F) dx = ∂F/∂θ dθ`. JAX transposes it for `grad`."""
    (fn,), (dfn,), throw = primals, tangents, options.throw
    x, aux, outcome = _keeping_rules(lambda: _implicit(fn, options=options, adjoint=adjoint))

    # Reverse mode then stores only the fixed point of each window, and not its linearisation.
    @eqx.filter_checkpoint
    def tangent(fn: MapWithAux, dfn: PyTree, x: PyTree, converged: Array) -> Any:
        def invert(mv: Map, b: PyTree) -> PyTree:
            return adjoint.invert(mv, b, converged, throw)

        varied, fixed = eqx.partition(fn, jax.tree.map(_is_given, dfn, is_leaf=_is_none))
        # Apart, since together they would run a custom_vjp forwards, on the other's zeros.
        b, daux = jax.jvp(lambda varied: eqx.combine(varied, fixed)(x), (varied,), (dfn,))[1]
        product: Callable[[PyTree], Any] = jax.linearize(fn, x)[1]
        scale = channel_scales(*without_derivatives((x, x)))

        def mv(v: PyTree) -> PyTree:
            return subtract(v, divide(product(multiply(v, scale))[0], scale))

        dx = multiply(jax.lax.custom_linear_solve(mv, divide(b, scale), invert, invert), scale)
        return dx, add(daux, 1.0, product(dx)[1])

    dx, daux = tangent(fn, dfn, x, outcome.result == RESULTS.successful)
    return (x, aux, outcome), (dx, daux, jax.tree.map(lambda _: None, outcome))


def _keeping_rules(compute: Callable[[], PyTree]) -> PyTree:
    """`compute()`, in a loop of one pass.

    Reverse mode hoists constants out of a scan, and drops custom rules on the way, except inside a
    while loop. A Hessian would then differentiate the solver's iterations, and be slightly wrong.
    """
    start: Any = True, zeros_like(jax.eval_shape(compute))
    return jax.lax.while_loop(lambda c: c[0], lambda _: (False, compute()), start)[1]


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _is_given(leaf: Any) -> bool:
    return leaf is not None


class UnrolledAdjoint(AbstractAdjoint):
    """Replaces the solver with `depth` Picard sweeps and differentiates them. For comparison.

    Memory grows with `depth`. The solve succeeds only if the sweeps meet the solver's tolerance and
    have also forgotten the guess, since otherwise the derivative is wrong where the value is right.

    Attributes:
        depth: The number of sweeps in each window.
    """

    depth: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_count(self.depth, "depth")

    def fixed_point(
        self, fn: MapWithAux, options: FixedPointOptions
    ) -> tuple[PyTree, PyTree, Outcome]:
        def sweep(carry: Any, _: None) -> Any:
            x = carry[1]
            fx, aux = fn(x)
            return (x, fx, aux), residual(*without_derivatives((x, fx)))

        guess = without_derivatives(options.guess)
        start = (guess, guess, zeros_like(jax.eval_shape(fn, guess)[1]))
        (x, fx, aux), history = jax.lax.scan(sweep, start, length=self.depth + 1)

        converged = meets_tolerance(options.solver, *defect_and_size(*without_derivatives((x, fx))))
        forgotten = self._influence_of_guess(*without_derivatives((fn, x))) <= math.sqrt(
            options.solver.rtol_for(x)
        )
        result = RESULTS.where(converged & forgotten, RESULTS.successful, RESULTS.max_steps_reached)
        result = RESULTS.where(all_finite((fx, aux)), result, RESULTS.nonfinite)
        iterations, sweeps = jnp.int32(self.depth), jnp.int32(2 * self.depth + 2)
        record = history if options.history else None
        outcome = Outcome(
            result=result,
            residual=history[-1],
            iterations=iterations,
            sweeps=sweeps,
            history=record,
        )
        return x, aux, outcome

    def _influence_of_guess(self, fn: MapWithAux, x: PyTree) -> Array:
        """`‖(J_Fᵀ)^depth p‖` for a `p` with a part of order 1 in every direction."""
        scale, pullback = channel_scales(x, x), jax.vjp(lambda x: fn(x)[0], x)[1]
        probe = jax.tree.map(lambda a: jax.random.normal(jax.random.key(0), a.shape, a.dtype), x)
        left = jax.lax.fori_loop(0, self.depth, lambda _, p: pullback(p)[0], divide(probe, scale))
        return norm(multiply(left, scale))
