"""GMRES that stops as soon as it has converged.

lineax's finishes every restart cycle: on a system that needs 3 products it takes 43 at its default
restart of 20, and here each product is a sweep. benchmarks/ repeats that measurement.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, PyTree

from ..._base.arguments import check_count, check_tolerance
from ..._base.arrays import nonzero
from ..._base.precision import full_precision
from ..._base.trees import add, subtract, times, zeros_like
from .base import Map, default_rtol
from .norms import dot, norm


class _Arnoldi(NamedTuple):
    size: Array
    basis: PyTree
    rotation: Array  # the product of the Givens rotations so far
    triangle: Array  # the Hessenberg matrix after them
    exhausted: Array


class GMRES(lx.AbstractLinearSolver):
    """Restarted GMRES, as a lineax solver, that stops at `‖b − A x‖₂ ≤ rtol ‖b‖₂`.

    Attributes:
        rtol: The tolerance, unless `options["rtol"]` overrides it. The default suits the dtype.
        restart: How many Krylov vectors to keep, each the size of one window's waveforms.
        max_steps: The most products to spend.
    """

    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    restart: int = eqx.field(default=100, static=True, kw_only=True)
    max_steps: int = eqx.field(default=1000, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.rtol is not None:
            check_tolerance(self.rtol, "rtol")
        check_count(self.restart, "restart")
        check_count(self.max_steps, "max_steps")

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Any:
        return operator

    @full_precision
    def compute(
        self, state: Any, vector: PyTree, options: dict[str, Any]
    ) -> tuple[PyTree, lx.RESULTS, dict[str, Any]]:
        length = norm(vector)
        b = jax.tree.map(lambda leaf: leaf / nonzero(length), vector)
        rtol = options.get("rtol", default_rtol(length.dtype)) if self.rtol is None else self.rtol
        restart = min(self.restart, sum(leaf.size for leaf in jax.tree.leaves(b)))

        def cycle(carry: Any) -> Any:
            x, rest, error, _, products = carry
            budget = jnp.minimum(restart, self.max_steps - products)
            change, used = _minimise(state.mv, rest, rtol, restart, budget)
            x = add(x, 1.0, change)
            rest = subtract(b, state.mv(x))
            return x, rest, norm(rest), error, products + used + 1

        def unfinished(carry: Any) -> Array:
            _, _, error, before, products = carry
            return (error > rtol) & (error < _STAGNANT * before) & (products < self.max_steps)

        start = (zeros_like(b), b, norm(b), jnp.full_like(length, jnp.inf), jnp.int32(0))
        x, _, error, _, products = jax.lax.while_loop(unfinished, cycle, start)
        spent = products >= self.max_steps
        failure = lx.RESULTS.where(spent, lx.RESULTS.max_steps_reached, lx.RESULTS.stagnation)
        result = lx.RESULTS.where(error <= rtol, lx.RESULTS.successful, failure)
        return times(length, x), result, {"num_steps": products}

    def transpose(self, state: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return state.transpose(), options

    def conj(self, state: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return lx.conj(state), options

    def assume_full_rank(self) -> bool:
        return True


_STAGNANT = 0.99  # after a cycle that gains under 1%, the next gains as little


def _minimise(mv: Map, b: PyTree, atol: Any, restart: int, budget: Array) -> tuple[PyTree, Array]:
    """One cycle: the `x` of least residual in a Krylov space that grows until it suffices."""
    length = norm(b)
    dtype, eps = length.dtype, jnp.finfo(length.dtype).eps

    def row(basis: PyTree, index: Array) -> PyTree:
        return jax.tree.map(lambda rows: rows[index], basis)

    def extend(space: _Arnoldi) -> _Arnoldi:
        k = space.size

        def orthogonalise(index: Array, carry: Any) -> Any:
            w, column = carry
            v = row(space.basis, index)
            overlap = dot(v, w)
            return add(w, -overlap, v), column.at[index].set(overlap)

        start = (mv(row(space.basis, k)), jnp.zeros(restart + 1, dtype))
        w, column = jax.lax.fori_loop(0, k + 1, orthogonalise, start)
        new = jnp.sqrt(dot(w, w))
        basis = jax.tree.map(lambda rows, v: rows.at[k + 1].set(v / nonzero(new)), space.basis, w)

        column = space.rotation @ column
        pivot = jnp.hypot(column[k], new)
        cos, sin = column[k] / nonzero(pivot), new / nonzero(pivot)
        upper, lower = space.rotation[k], (jnp.arange(restart + 1) == k + 1).astype(dtype)
        pair = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
        return _Arnoldi(
            size=k + 1,
            basis=basis,
            rotation=jax.lax.dynamic_update_slice_in_dim(space.rotation, pair, k, 0),
            triangle=space.triangle.at[:, k].set(column.at[k].set(nonzero(pivot))[:-1]),
            exhausted=~(new > eps * jnp.linalg.norm(column)),
        )

    def unfinished(space: _Arnoldi) -> Array:
        error = length * jnp.abs(space.rotation[space.size, 0])
        return (error > atol) & (space.size < budget) & ~space.exhausted

    def first_row(leaf: Array) -> Array:
        return jnp.zeros((restart + 1, *leaf.shape), dtype).at[0].set(leaf / nonzero(length))

    identity = jnp.eye(restart + 1, dtype=dtype)
    basis = jax.tree.map(first_row, b)
    space = _Arnoldi(
        size=jnp.int32(0),
        basis=basis,
        rotation=identity,
        triangle=identity[1:, 1:],
        exhausted=jnp.array(False),
    )
    space = jax.lax.while_loop(unfinished, extend, space)

    # Back substitution by hand, since it then costs the size of the space and not `restart`.
    def substitute(done: Array, carry: Any) -> Any:
        x, target = carry
        index = space.size - 1 - done
        weight = target[index] / space.triangle[index, index]
        return add(x, weight, row(space.basis, index)), target - weight * space.triangle[:, index]

    start = (zeros_like(b), length * space.rotation[:-1, 0])
    return jax.lax.fori_loop(0, space.size, substitute, start)[0], space.size
