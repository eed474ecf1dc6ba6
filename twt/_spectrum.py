"""Where Picard converges: measured at the fixed point, and predicted without it."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import count
from ._basis import Samples
from ._eigen import Matrix, causal_radius, gain, jacobian, radius
from ._grid import Grid
from ._operators.base import AbstractOperator
from ._operators.conventions import ORDERS
from ._operators.rk4 import RK4
from ._solution import RESULTS
from ._solve import default_solver, solve
from ._solvers.newton import Newton
from ._solvers.norms import nonzero
from ._sweep import Iterate, Sweep, Waveforms
from ._system import ONLY, System, check_problem, couple
from ._windows import as_waveforms, first_window, operators_for

_SETTLED = 0.01  # how closely the two halves of a power iteration's average must agree


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """Facts about the Jacobian of the sweep, each the worst over the windows.

    Attributes:
        rho: The spectral radius. Picard converges locally iff `rho < 1`.
        converged: Whether the estimates converged.
        gain: The largest singular value: the transient growth that `rho` does not show.
        causal: Whether no output depends on a later input, beyond the declared stencil.
    """

    rho: float
    converged: bool
    gain: float
    causal: bool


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


def spectrum(
    system: System,
    grid: Grid,
    operator: AbstractOperator | dict[str, AbstractOperator] = RK4(),
    *,
    window: int | None = None,
    at: Any = None,
) -> Spectrum:
    """Measure the contraction condition `ρ(J_F) < 1`. It runs on the host, so not under `jit`.

    Args:
        system: The coupled system.
        grid: The sample times.
        operator: As in `solve`.
        window: As in `solve`.
        at: Waveforms, like `sol.ys`, at which to measure in place of the fixed point.
    """
    check_problem(system, grid)
    first = first_window(system, grid, operators_for(system, grid, operator), window)
    if at is None:
        at = _fixed_point(first, grid, operator, window)
    windows = windows_along(first, grid, as_waveforms(first, grid, at, "at"))
    return worst([matrix_spectrum(jacobian(sweep_outputs, *site), *site) for site in windows])


def _fixed_point(first: Sweep, grid: Grid, operator: Any, window: int | None) -> Any:
    result = RESULTS.successful
    for solver in dict.fromkeys([default_solver(first.operators), Newton()]):
        solution = solve(first.system, grid, operator, solver=solver, window=window, throw=False)
        if solution.successful:
            return solution.ys
        result = solution.result
    raise eqx.EquinoxRuntimeError(
        f"No fixed point was found at which to measure the spectrum. {RESULTS[result]} To measure "
        "at other waveforms, such as twt.integrate(system, grid).ys, pass them as `at`."
    )


def _spans(first: Sweep, grid: Grid) -> Iterator[slice]:
    steps = len(first.ts) - 1
    return (slice(start, start + steps + 1) for start in range(0, grid.steps, steps))


def windows_along(first: Sweep, grid: Grid, ys: Waveforms) -> Iterator[tuple[Sweep, Iterate]]:
    """Each window's sweep with its part of `ys`, starting from the states that `ys` leads to."""
    ts, states = np.asarray(grid.ts(first.ts.dtype)), None
    on_host = {key: np.asarray(y) for key, y in ys.items()}
    for span in _spans(first, grid):
        sweep = first.over(jnp.asarray(ts[span]), states)
        x, states = _encode_and_sweep(sweep, {key: y[:, span] for key, y in on_host.items()})
        yield sweep, x


@eqx.filter_jit
def _encode_and_sweep(sweep: Sweep, ys: Any) -> Any:
    x = sweep.encode(ys)
    return x, sweep(x)[1]


def sweep_outputs(sweep: Sweep, x: Iterate) -> Iterate:
    return sweep(x)[0]


def instants(x: Iterate) -> np.ndarray:
    """The sample to which each entry of the flattened `x` belongs."""
    return np.concatenate([np.indices(leaf.shape)[1].ravel() for leaf in jax.tree.leaves(x)])


def matrix_spectrum(matrix: Matrix, sweep: Sweep, x: Iterate) -> Spectrum:
    operators, estimate = sweep.operators.values(), None
    if all(isinstance(op.basis, Samples) for op in operators):
        # A stencil reads ahead until it is full, so the samples up to there are one instant.
        opening = max(ORDERS[op.convention] for op in operators) - 1
        estimate = causal_radius(matrix, np.maximum(instants(x), opening))
    rho, largest = estimate or radius(matrix), gain(matrix)
    causal = estimate is not None or largest.value == 0
    return Spectrum(rho.value, rho.converged and largest.converged, largest.value, causal)


def worst(spectra: list[Spectrum]) -> Spectrum:
    return Spectrum(
        rho=float(np.max([each.rho for each in spectra])),
        converged=all(each.converged for each in spectra),
        gain=float(np.max([each.gain for each in spectra])),
        causal=all(each.causal for each in spectra),
    )


def predict_boundary(
    system: System,
    grid: Grid,
    operator: AbstractOperator = RK4(),
    *,
    window: int | None = None,
    iterations: int = 200,
) -> Boundary:
    """The paper's predictor `k_c* = 1 / (ρ ‖W‖)`, by power iteration on the isolated operator.

    No coupled solve is involved. It needs one module type, with as many inputs as outputs.
    """
    check_problem(system, grid)
    if isinstance(system.dynamics, dict):
        raise ValueError("`system` must have one module type. For several, use twt.spectrum.")
    first = first_window(system, grid, operators_for(system, grid, operator), window)
    ys = first.outputs_at_start()[ONLY][:, 0]
    us = _couple(first, ys)
    if us.shape != ys.shape:
        raise ValueError(
            f"A module must have as many inputs as outputs for ∂S/∂u to have eigenvalues, got "
            f"{us.shape[1]} and {ys.shape[1]}. Use twt.spectrum."
        )
    ts, states, estimates = grid.ts(ys.dtype), None, []
    for span in _spans(first, grid):
        sweep = first.over(ts[span], states)
        growth, states = _power_iteration(sweep, count(iterations, "iterations", minimum=4))
        settled = np.asarray(growth)[iterations // 2 :]
        estimates.append([_mean_growth(part) for part in (settled, *np.array_split(settled, 2))])
    rho, earlier, later = map(float, np.max(estimates, axis=0))
    norm = gain(jacobian(_couple, first, ys)).value
    critical = math.inf if rho * norm == 0 else 1 / (rho * norm)
    return Boundary(rho, abs(later - earlier) <= _SETTLED * rho, norm, critical)


def _couple(sweep: Sweep, ys: Array) -> Array:
    return couple(sweep.system, sweep.ts[0], {ONLY: ys})[ONLY]


@eqx.filter_jit
def _power_iteration(sweep: Sweep, iterations: int) -> Any:
    """Each module's growth `‖∂S/∂u v‖ / ‖v‖` in each iteration, and the isolated end states."""
    silent = jnp.zeros_like(sweep.inputs(sweep.encode(sweep.hold(sweep.outputs_at_start())))[ONLY])
    (_, states), product = jax.linearize(lambda us: sweep.respond({ONLY: us}), silent)

    def step(v: Array, _: None) -> tuple[Array, Array]:
        v = product(v / nonzero(jnp.linalg.norm(v, axis=(1, 2), keepdims=True)))[0][ONLY]
        return v, jnp.linalg.norm(v, axis=(1, 2))

    probe = jax.random.normal(jax.random.key(0), silent.shape, silent.dtype)
    return jax.lax.scan(step, probe, length=iterations)[1], states


def _mean_growth(growth: np.ndarray) -> float:
    # A complex or opposite pair makes the growth oscillate, which a tapered average removes.
    taper = np.hanning(len(growth) + 2)[1:-1]
    return float(np.max(np.prod(growth ** (taper / taper.sum())[:, None], axis=0)))
