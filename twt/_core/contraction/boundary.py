"""The paper's prediction of where Picard stops converging, from the isolated operator."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.arguments import check_count
from ..._base.arrays import nonzero
from ..._model.delays.taps import without_delays
from ..._model.grid import Grid
from ..._model.modules import SINGLE_TYPE, Modules
from ..._model.system import System, check_problem
from ..operators.base import AbstractOperator
from ..operators.rk4 import RK4
from ..problem import Problem
from ..sweep import Sweep
from ..windows import window_spans
from .eigenvalues import gain
from .matrices import JacobianProducts

_SETTLED = 0.01  # how closely the two halves of a power iteration's average must agree


@dataclasses.dataclass(frozen=True)
class Boundary:
    """The paper's prediction of where Picard stops converging.

    Attributes:
        rho: The spectral radius of `∂S/∂u` at zero input, the worst over modules and windows.
        converged: Whether the power iteration settled. On a causal operator it keeps falling.
        coupling_norm: `‖W‖₂`, of the coupling's Jacobian at the start.
        critical: `1 / (rho ‖W‖)`, the factor on the coupling that reaches the boundary.
    """

    rho: float
    converged: bool
    coupling_norm: float
    critical: float


def predict_boundary(
    system: System,
    grid: Grid,
    operator: AbstractOperator = RK4(),
    *,
    window: int | None = None,
    iterations: int = 200,
) -> Boundary:
    """The paper's predictor `k_c* = 1 / (ρ ‖W‖)`, by power iteration on the isolated operator.

    No coupled solve is involved. It needs one module type, with as many inputs as outputs. It
    ignores delays, which `spectrum` does not.

    Args:
        system: The coupled system.
        grid: The sample times.
        operator: As in `solve`.
        window: As in `solve`.
        iterations: The number of power iterations.

    Returns:
        A `Boundary`, whose `critical` is the factor on the coupling at which Picard should fail.

    Raises:
        ValueError: The system has several module types, or inputs and outputs differ in number.

    Examples:
        >>> system, grid = twt.systems.van_der_pol(modules=4), twt.Grid(0.5, 25)
        >>> network = twt.systems.surrogate("van-der-pol")
        >>> bool(twt.predict_boundary(system, grid, network).critical > 1)  # so Picard converges
        True
    """
    check_problem(system, grid)
    if isinstance(system.dynamics, dict):
        raise ValueError("`system` must have one module type. For several, use twt.spectrum.")
    system = without_delays(system)
    first = Problem(system, grid, operator, window=window).for_host().first_sweep()
    ys = first.outputs_at_start()[SINGLE_TYPE][:, 0]
    us = _couple(first, ys)
    if us.shape != ys.shape:
        raise ValueError(
            f"A module must have as many inputs as outputs for ∂S/∂u to have eigenvalues, got "
            f"{us.shape[1]} and {ys.shape[1]}. Use twt.spectrum."
        )
    ts, states, estimates = grid.ts(ys.dtype), None, []
    for span in window_spans(first, grid):
        sweep = first.over(ts[span], states)
        growth, states = _power_iteration(sweep, check_count(iterations, "iterations", minimum=4))
        settled = np.asarray(growth)[iterations // 2 :]
        estimates.append([_mean_growth(part) for part in (settled, *np.array_split(settled, 2))])
    rho, earlier, later = map(float, np.max(estimates, axis=0))
    norm = gain(JacobianProducts(_couple, first, ys).matrix()).value
    critical = math.inf if rho * norm == 0 else 1 / (rho * norm)
    return Boundary(
        rho=rho,
        converged=abs(later - earlier) <= _SETTLED * rho,
        coupling_norm=norm,
        critical=critical,
    )


def _couple(sweep: Sweep, ys: Array) -> Array:
    return Modules(sweep.system).couple(sweep.ts[0], {SINGLE_TYPE: ys})[SINGLE_TYPE]


@eqx.filter_jit
def _power_iteration(sweep: Sweep, iterations: int) -> Any:
    """Each module's growth `‖∂S/∂u v‖ / ‖v‖` in each iteration, and the isolated end states."""
    zero_input = jnp.zeros_like(sweep.inputs(sweep.held_guess())[SINGLE_TYPE])
    (_, states), product = jax.linearize(lambda us: sweep.respond({SINGLE_TYPE: us}), zero_input)

    def step(v: Array, _: None) -> tuple[Array, Array]:
        v = product(v / nonzero(jnp.linalg.norm(v, axis=(1, 2), keepdims=True)))[0][SINGLE_TYPE]
        return v, jnp.linalg.norm(v, axis=(1, 2))

    probe = jax.random.normal(jax.random.key(0), zero_input.shape, zero_input.dtype)
    return jax.lax.scan(step, probe, length=iterations)[1], states


def _mean_growth(growth: np.ndarray) -> float:
    # A complex or opposite pair makes the growth oscillate, which a tapered average removes.
    taper = np.hanning(len(growth) + 2)[1:-1]
    return float(np.max(np.prod(growth ** (taper / taper.sum())[:, None], axis=0)))
