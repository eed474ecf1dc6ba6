"""Where Picard converges, measured at the fixed point."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._model.grid import Grid
from ..._model.solution import RESULTS
from ..._model.system import System
from ..axes import Iterate, Waveforms
from ..delays import recall_along
from ..guess import as_waveforms
from ..march import relax
from ..operators.base import AbstractOperator
from ..problem import Problem
from ..solvers.newton import Newton
from ..sweep import Sweep
from ..windows import window_spans
from .sweep_jacobian import Spectrum, SweepJacobian


def spectrum(
    system: System,
    grid: Grid,
    operator: AbstractOperator | dict[str, AbstractOperator] | None = None,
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

    Returns:
        A `Spectrum`, with the spectral radius and the largest singular value.

    Raises:
        SolveError: No fixed point was found, and `at` is not given.

    Examples:
        An input that is held from the end of a step of 0.1 returns a tenth of itself at once:

        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> found = twt.spectrum(system, twt.Grid(1.0, 10), twt.RK4("end"))
        >>> print(f"{found.rho:.2f}")
        0.10
    """
    problem = Problem(system, grid, operator, window=window).for_host()
    first = problem.first_sweep()
    if at is None:
        at = _fixed_point(problem, operator)
    windows = _windows_along(first, grid, as_waveforms(first, grid, at, "at"))
    return _worst([SweepJacobian(sweep, x).spectrum() for sweep, x in windows])


def _fixed_point(problem: Problem, operator: Any) -> Any:
    result = RESULTS.successful
    for solver in dict.fromkeys([problem.solver, Newton()]):
        solution = relax(
            problem.system,
            problem.grid,
            operator,
            solver=solver,
            window=problem.window,
            throw=False,
        )
        if solution.successful:
            return solution.ys
        result = solution.result
    why = (
        problem.remedies(len(problem.first_sweep().ts) - 1)._replace(is_newton=True).message(result)
    )
    raise eqx.EquinoxRuntimeError(
        f"No fixed point was found at which to measure the spectrum. {why} To measure "
        "at other waveforms, such as twt.integrate(system, grid).ys, pass them as `at`."
    )


def _windows_along(first: Sweep, grid: Grid, ys: Waveforms) -> Iterator[tuple[Sweep, Iterate]]:
    """Each window's sweep with its part of `ys`, starting from the states that `ys` leads to."""
    ts, states = np.asarray(grid.ts(first.ts.dtype)), None
    on_host = {key: np.asarray(y) for key, y in ys.items()}
    for span in window_spans(first, grid):
        recall = first.recall and _recall(
            first.system, grid, ys, np.asarray(span.start), len(ts[span])
        )
        sweep = first.over(jnp.asarray(ts[span]), states, recall)
        x, states = _encode_and_sweep(sweep, {key: y[:, span] for key, y in on_host.items()})
        yield sweep, x


_recall = eqx.filter_jit(recall_along)


@eqx.filter_jit
def _encode_and_sweep(sweep: Sweep, ys: Any) -> Any:
    x = sweep.encode(ys)
    return x, sweep(x)[1]


def _worst(spectra: list[Spectrum]) -> Spectrum:
    return Spectrum(
        rho=float(np.max([each.rho for each in spectra])),
        converged=all(each.converged for each in spectra),
        gain=float(np.max([each.gain for each in spectra])),
        causal=all(each.causal for each in spectra),
    )
