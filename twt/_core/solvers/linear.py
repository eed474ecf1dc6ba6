"""Products with a Jacobian, and solves with them."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, PyTree

from ..._base.arrays import nonzero
from ..._base.closures import convert_closure
from ..._base.precision import full_precision
from ..._base.trees import add, divide, subtract, times
from .base import Map
from .norms import channel_scales, norm


class NoDerivativeError(NotImplementedError):
    """Raised on differentiating code that is not JAX's."""


def forward_mode(fn: Map, x: PyTree) -> Map | None:
    """`v ↦ J v` at `x`, or `None` if `fn` has no forward-mode derivative."""
    try:
        forward = jax.linearize(fn, x)[1]
        # A custom_vjp would raise only when compiled, but batching makes it raise here.
        jax.eval_shape(jax.vmap(forward), jax.tree.map(lambda leaf: leaf[None], x))
        return forward
    except NoDerivativeError:
        pass
    except TypeError as error:
        if "forward-mode" not in str(error):
            raise
    return None


def linearise(fn: Map, x: PyTree, fx: PyTree) -> Map:
    """`v ↦ J v` at `x`: forward mode where `fn` has it, and otherwise finite differences."""
    if (forward := forward_mode(fn, x)) is not None:
        return forward
    scale = channel_scales(x, fx)

    def product(v: PyTree) -> PyTree:
        length = norm(divide(v, scale))
        # Longer than the usual √eps, since an operator's adaptive steps jitter far above eps.
        step = jnp.cbrt(jnp.finfo(length.dtype).eps) / nonzero(length)
        return times(1 / step, subtract(fn(add(x, step, v)), fx))

    return product


def check_linear_solver(solver: Any) -> None:
    if not isinstance(solver, lx.AbstractLinearSolver):
        raise TypeError(
            "`linear_solver` must be a lineax solver, such as twt.GMRES() or lineax.LU(), got "
            f"{solver!r:.80}."
        )


@full_precision
def solve_linear(
    mv: Map, b: PyTree, solver: lx.AbstractLinearSolver, rtol: Array | float
) -> tuple[PyTree, Array]:
    """A solution of `mv(x) = b`, which the caller must judge, and the products that it took."""
    # lineax's iterative solvers report a false breakdown unless `b` is of order 1.
    length = nonzero(norm(b))
    unit = jax.tree.map(lambda leaf: leaf / length, b)
    structure = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), b)
    operator = lx.FunctionLinearOperator(
        convert_closure(mv, unit), structure, closure_convert=False
    )
    solution = lx.linear_solve(operator, unit, solver, options={"rtol": rtol}, throw=False)
    products = solution.stats.get("num_steps", operator.in_size())
    if isinstance(solver, lx.GMRES):  # it counts cycles, plus one
        products = (products - 1) * (min(solver.restart, operator.in_size()) + 1) + 1
    return times(length, solution.value), jnp.asarray(products, jnp.int32)
