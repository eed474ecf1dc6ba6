"""What the benchmarks solve: the paper's oscillators, at any size."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

import twt


def _surrogate() -> twt.AbstractOperator:
    try:
        return twt.systems.surrogate("van-der-pol")
    except (AttributeError, FileNotFoundError) as error:
        raise NotImplementedError("This commit ships no weights.") from error  # asv skips it


GRID = twt.Grid(t1=30.0, steps=1500)
OPERATORS = {"exact": twt.RK4, "learned": _surrogate}
SOLVERS = {"picard": twt.Picard(), "anderson": twt.Anderson(), "newton": twt.Newton()}

_REFERENCE_SUBSTEPS = 16  # RK4 then errs 16⁴ times less than on the grid: by about 1e-11
_NEIGHBOURS = (-7, -1, 1, 7)


def diffusive(modules: int = 20, coupling: float = 1.0) -> twt.System:
    return twt.systems.van_der_pol(modules, coupling=coupling)


def sparse(modules: int = 20) -> twt.System:
    """The same oscillators on a ring, each drawn to the mean of four neighbours."""
    rows = np.repeat(np.arange(modules), len(_NEIGHBOURS))
    columns = (rows + np.tile(_NEIGHBOURS, modules)) % modules
    mean = scipy.sparse.coo_array((np.full(len(rows), 1 / len(_NEIGHBOURS)), (rows, columns)))
    system = diffusive(modules)
    coupling = twt.Linear(mean - scipy.sparse.eye_array(modules))
    return twt.System(system.dynamics, system.x0, system.params, coupling)


def horizon(steps: int) -> twt.Grid:
    """`steps` of the paper's step."""
    return twt.Grid(t1=GRID.t1 * steps / GRID.steps, steps=steps)


def reference(system: twt.System, grid: twt.Grid) -> Array:
    return twt.integrate(system, grid, substeps=_REFERENCE_SUBSTEPS).ys


def stiffness_gradient(outputs: Any, system: twt.System, *args: Any) -> Array:
    """The gradient of the mean square of `outputs(system, *args)` in every oscillator's `k`."""

    def loss(k: Array) -> Array:
        return jnp.mean(outputs(eqx.tree_at(lambda s: s.params["k"], system, k), *args) ** 2)

    return eqx.filter_grad(loss)(system.params["k"])


def solve_gradient(system: twt.System, grid: twt.Grid, options: dict[str, Any]) -> Array:
    """`stiffness_gradient` through `twt.solve(system, grid, **options)`."""
    return stiffness_gradient(lambda system: twt.solve(system, grid, **options).ys, system)


def solve(system: twt.System, grid: twt.Grid, options: dict[str, Any]) -> twt.Solution:
    return twt.solve(system, grid, **options)
