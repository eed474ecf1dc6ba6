from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, PyTree

from ..._base.trees import add, divide, multiply, subtract, zeros_like
from .base import AbstractSolver, Map, Proposal
from .gmres import GMRES
from .linear import check_linear_solver, linearise, solve_linear
from .norms import channel_scales, norm, residual

_DECREASE = 1e-4  # Armijo's constant
_SHORTEST = 0.25  # a step cut further than this gains less than Picard sweeps do
_RELAXATIONS = 8  # Picard sweeps after a failed line search
_BLOWN_UP = 10.0  # growth of the defect at which those sweeps are abandoned
_LOOSEST = 0.1  # the largest forcing term


class _LineSearch(NamedTuple):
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

    If it cycles and runs out of `max_steps`, the solve starts again with no coupling and raises it
    in stages. That takes up to four times `max_steps` more iterations, which `stats` counts.

    Attributes:
        rtol: The relative tolerance of the residual, as for `Picard`.
        atol: The absolute tolerance, in the units of the outputs.
        max_steps: The most Newton iterations in one window.
        linear_solver: Any lineax solver.

    Examples:
        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> solution = twt.solve(system, twt.Grid(1.0, 20), solver=twt.Newton())
        >>> print(f"{solution.ys[0, -1, 0]:.4f}")  # exp(−1)
        0.3679
    """

    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    atol: float = eqx.field(default=0.0, static=True, kw_only=True)
    max_steps: int = eqx.field(default=100, static=True, kw_only=True)
    linear_solver: lx.AbstractLinearSolver = eqx.field(default=GMRES(max_steps=200), kw_only=True)

    is_locally_convergent = True

    def __check_init__(self) -> None:
        check_linear_solver(self.linear_solver)

    def init(self, x: PyTree) -> _LineSearch:
        one = jnp.ones((), jnp.result_type(*jax.tree.leaves(x)))
        return _LineSearch(
            x=x,
            fx=x,
            scale=channel_scales(x, x),
            merit=jnp.inf * one,
            direction=zeros_like(x),
            length=one,
            shortest=_SHORTEST * one,
            relaxations=jnp.int32(0),
        )

    def can_retreat(self, state: _LineSearch) -> Array:
        return jnp.isfinite(state.merit)

    def step(self, fn: Map, x: PyTree, fx: PyTree, state: _LineSearch) -> Proposal:
        merit = norm(divide(subtract(fx, x), state.scale))
        zero, one = jnp.int32(0), jnp.int32(1)

        def newton_step() -> Proposal:
            scale = channel_scales(x, fx)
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
            # A singular I − J gives a step so long that its round-off exceeds the defect.
            sound = norm(direction) * jnp.sqrt(jnp.finfo(merit.dtype).eps) < norm(defect) * 1e3
            direction = jax.tree.map(lambda d, s: jnp.where(sound, d * s, 0), direction, scale)
            futile = (state.relaxations > 0) & (merit >= state.merit)
            shortest = jnp.where(futile, _deeper(state.shortest), state.shortest)
            search = _LineSearch(
                x=x,
                fx=fx,
                scale=scale,
                merit=norm(defect),
                direction=direction,
                length=jnp.ones_like(merit),
                shortest=shortest,
                relaxations=zero,
            )
            return Proposal(
                x=add(x, 1.0, direction), state=search, iterations=one, sweeps=products + 1
            )

        def backtrack() -> Proposal:
            abandoned = state.relaxations > 0
            search = state._replace(
                length=state.length / 2,
                shortest=jnp.where(abandoned, _deeper(state.shortest), state.shortest),
                relaxations=zero,
            )
            x = add(state.x, search.length, state.direction)
            return Proposal(x=x, state=search, iterations=abandoned.astype(jnp.int32), sweeps=zero)

        def relax() -> Proposal:
            target = jax.lax.cond(state.relaxations > 0, lambda: fx, lambda: state.fx)
            search = state._replace(relaxations=state.relaxations + 1)
            return Proposal(x=target, state=search, iterations=zero, sweeps=zero)

        stepping, backtracking, relaxing = range(3)
        while_searching = jnp.where(
            merit <= (1 - _DECREASE * state.length) * state.merit,
            stepping,
            jnp.where(state.length > state.shortest, backtracking, relaxing),
        )
        while_relaxing = jnp.where(
            merit <= _BLOWN_UP * state.merit,
            jnp.where(state.relaxations < _RELAXATIONS, relaxing, stepping),
            backtracking,
        )
        move = jnp.where(state.relaxations > 0, while_relaxing, while_searching)
        move = jnp.where(jnp.isinf(state.merit), stepping, move)  # the first step
        return jax.lax.switch(move, [newton_step, backtrack, relax])


def _deeper(shortest: Array) -> Array:
    return jnp.maximum(shortest / 4, 2.0**-20)
