"""Counting the products that a linear solve really makes."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx

import twt

from .measures import compile_on, counting_adjoint
from .problems import solve_gradient


def adjoint_products(device: Any, system: twt.System, grid: twt.Grid, **options: Any) -> int:
    """Products with `I − Jᵀ` in one gradient, summed over the windows."""
    adjoint, count = counting_adjoint()
    compile_on(device, solve_gradient, system, grid, {"adjoint": adjoint, **options})()
    return count()


def diagonal_products(solver: lx.AbstractLinearSolver, diagonal: Any) -> tuple[int, Any]:
    """How often `solver` multiplies by a diagonal matrix to solve for ones, and its solution."""
    calls = []

    def multiply(v: Any) -> Any:
        # The product needs the callback's answer, so that XLA can neither drop nor move it.
        return diagonal * jax.pure_callback(lambda v: (calls.append(1), v)[1], structure, v)

    structure = jax.ShapeDtypeStruct(diagonal.shape, diagonal.dtype)
    operator = lx.FunctionLinearOperator(multiply, structure)
    x, _, stats = jax.block_until_ready(solver.compute(operator, jnp.ones_like(diagonal), {}))
    return len(calls), (x, stats)
