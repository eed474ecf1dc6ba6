from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, PyTree

from .gmres import GMRES
from .linear import check_linear_solver, linearise, solve_linear
from .loop import AbstractSolver, Map, Proposal
from .norms import add, divide, multiply, norm, residual, subtract, units, zeros_like

_DECREASE = 1e-4  # Armijo's constant
_SHORTEST = 0.25  # a step cut further than this gains less than Picard sweeps do
_RELAXATIONS = 8  # Picard sweeps after a failed line search
_BLOWN_UP = 10.0  # growth of the defect at which those sweeps are abandoned
_LOOSEST = 0.1  # the largest forcing term


class _Search(NamedTuple):
    """The last point at which Newton's direction was computed, and the search from it."""

    x: PyTree
    fx: PyTree
    scale: PyTree
    merit: Array
    direction: PyTree
    length: Array
    shortest: Array
    relaxations: Array  # Picard sweeps made since the search failed


class Newton(AbstractSolver):
    """Jacobian-free Newton–Krylov: `(I − J_F) δ = F(X) − X`, which needs no contraction.

    Each linear solve goes only as far as the last step's progress warrants (Eisenstat and Walker's
    second forcing term). Where the line search fails, a few Picard sweeps follow, which carry a
    causal operator forward in time. Where those do harm, the search goes deeper instead.
    """

    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    atol: float = eqx.field(default=0.0, static=True, kw_only=True)
    max_steps: int = eqx.field(default=100, static=True, kw_only=True)
    linear_solver: lx.AbstractLinearSolver = eqx.field(default=GMRES(max_steps=200), kw_only=True)

    def __check_init__(self) -> None:
        check_linear_solver(self.linear_solver)

    def init(self, x: PyTree) -> _Search:
        one = jnp.ones((), jnp.result_type(*jax.tree.leaves(x)))
        # As if one Picard sweep were left, which from `fx = x` proposes `x`.
        left = jnp.int32(_RELAXATIONS - 1)
        return _Search(x, x, units(x, x), jnp.inf * one, zeros_like(x), one, _SHORTEST * one, left)

    def can_retreat(self, state: _Search) -> Array:
        return jnp.isfinite(state.merit)

    def step(self, fn: Map, x: PyTree, fx: PyTree, state: _Search) -> Proposal:
        merit = norm(divide(subtract(fx, x), state.scale))
        none, one = jnp.int32(0), jnp.int32(1)

        def aim() -> Proposal:
            scale = units(x, fx)
            product = linearise(fn, x, fx)
            defect = divide(subtract(fx, x), scale)
            progress = jnp.where(jnp.isfinite(state.merit), merit / state.merit, 1)
            enough = 0.1 * self.rtol_for(x) / residual(x, fx)
            forcing = jnp.minimum(_LOOSEST, jnp.maximum(0.9 * progress**2, enough))
            direction, products = solve_linear(
                lambda v: subtract(v, divide(product(multiply(v, scale)), scale)),
                defect,
                self.linear_solver,
                forcing,
            )
            # From a singular I − J comes a step so long that the defect drowns in its round-off.
            sound = norm(direction) * jnp.sqrt(jnp.finfo(merit.dtype).eps) < norm(defect) * 1e3
            direction = jax.tree.map(lambda d, s: jnp.where(sound, d * s, 0), direction, scale)
            futile = (state.relaxations > 0) & (merit >= state.merit)
            shortest = jnp.where(futile, _deeper(state.shortest), state.shortest)
            length = jnp.ones_like(merit)
            search = _Search(x, fx, scale, norm(defect), direction, length, shortest, none)
            return Proposal(add(x, 1.0, direction), search, one, products + 1)

        def backtrack() -> Proposal:
            abandoned = state.relaxations > 0
            search = state._replace(
                length=state.length / 2,
                shortest=jnp.where(abandoned, _deeper(state.shortest), state.shortest),
                relaxations=none,
            )
            x = add(state.x, search.length, state.direction)
            return Proposal(x, search, abandoned.astype(jnp.int32), none)

        def relax() -> Proposal:
            target = jax.lax.cond(state.relaxations > 0, lambda: fx, lambda: state.fx)
            return Proposal(target, state._replace(relaxations=state.relaxations + 1), none, none)

        aiming, backtracking, relaxing = range(3)
        while_searching = jnp.where(
            merit <= (1 - _DECREASE * state.length) * state.merit,
            aiming,
            jnp.where(state.length > state.shortest, backtracking, relaxing),
        )
        while_relaxing = jnp.where(
            merit <= _BLOWN_UP * state.merit,
            jnp.where(state.relaxations < _RELAXATIONS, relaxing, aiming),
            backtracking,
        )
        move = jnp.where(state.relaxations > 0, while_relaxing, while_searching)
        first = jnp.isinf(state.merit) & (state.relaxations < _RELAXATIONS)
        move = jnp.where(jnp.isinf(state.merit), jnp.where(first, relaxing, aiming), move)
        return jax.lax.switch(move, [aim, backtrack, relax])


def _deeper(shortest: Array) -> Array:
    return jnp.maximum(shortest / 4, 2.0**-20)
