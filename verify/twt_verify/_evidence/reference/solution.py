"""The coupled system's reference solution."""

from typing import Any, NamedTuple

import jax
import numpy as np

import twt
from twt.internal import cast, has_delays, without_delays

from ..._finding import NotApplicable, Skip
from ..context import CheckContext, cached, first_sweep_shapes
from ..programs import on_host
from .delays import enough_substeps, states_outputs_and_inputs
from .equations import Waveforms, coupled_rate, observe
from .forcing import Roughness, roughness, sampled_rate
from .integrator import finite_samples, integrate_reference

NO_REFERENCE = (
    "Look for a blow-up, a value outside the field's domain or a switch that chatters, and check "
    "the case on more steps or a shorter horizon."
)


class ReferenceSolution(NamedTuple):
    """States, outputs and inputs, for as long as they are finite."""

    ts: np.ndarray
    xs: Waveforms
    ys: Waveforms
    us: Waveforms
    roughness: Roughness  # of the forcing, in each step of the grid
    substeps: int = 0  # if the system has delays


def _integrate(system: twt.System, grid: twt.Grid, x0: Any, rough: np.ndarray) -> Waveforms:
    args = on_host(system), _times(grid)
    return integrate_reference(coupled_rate, args, on_host(x0), rough)


def _times(grid: twt.Grid) -> np.ndarray:
    return grid.t0 + (grid.t1 - grid.t0) * np.arange(grid.steps + 1) / grid.steps


def _observed(
    system: twt.System, grid: twt.Grid, xs: Waveforms, forcing: Roughness
) -> ReferenceSolution:
    ts = _times(grid)
    with jax.enable_x64(True):
        us, ys = observe(cast(on_host(system), np.float64), ts, xs)
    return _while_finite(ts, (xs, ys, us), forcing)


def _while_finite(ts: np.ndarray, waveforms: Any, forcing: Roughness) -> ReferenceSolution:
    xs, ys, us = truncate(end := finite_samples(waveforms), waveforms)
    return ReferenceSolution(ts=ts[:end], xs=xs, ys=ys, us=us, roughness=forcing)


def _solved(
    system: twt.System, grid: twt.Grid, x0: Any, forcing: Roughness, substeps: int
) -> ReferenceSolution:
    if not substeps:
        return _observed(system, grid, _integrate(system, grid, x0, forcing.size > 0), forcing)
    waveforms = states_outputs_and_inputs(system, grid, x0, substeps)
    return _while_finite(_times(grid), waveforms, forcing)._replace(substeps=substeps)


def reference_from(
    context: CheckContext, x0: dict[str, Any], system: twt.System | None = None
) -> ReferenceSolution:
    """The reference solution from other initial states, and perhaps with other numbers."""
    usual = reference_solution(context)
    return _solved(system or context.system, context.grid, x0, usual.roughness, usual.substeps)


def reference_with_sampled_forcing(context: CheckContext, *, midpoint: bool) -> ReferenceSolution:
    """The solution that a scheme would reach if it were exact but for sampling the forcing."""
    if has_delays(context.system):
        raise NotApplicable("With delays, only the error budget measures a forcing's samples.")
    forcing, x0 = reference_solution(context).roughness, context.modules.by_type(context.system.x0)
    args = (
        on_host(context.system),
        _times(context.grid),
        forcing.size > 0,
        np.array(float(midpoint)),
    )
    xs = integrate_reference(sampled_rate, args, on_host(x0), np.zeros(context.grid.steps, bool))
    return _observed(context.system, context.grid, xs, forcing)


def truncate(samples: int, waveforms: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[:, :samples], waveforms)


@cached
def reference_solution(context: CheckContext) -> ReferenceSolution:
    first_sweep_shapes(context)  # wrong shapes are reported there in the user's terms
    system, grid, is_delayed = context.system, context.grid, has_delays(context.system)
    x0, smooth = context.modules.by_type(system.x0), Roughness(*np.zeros((2, grid.steps)))
    found = _solved(system, grid, x0, smooth, 2 * is_delayed)
    # An adaptive step can pass over a pulse, so the forcing is searched along this first run.
    known = np.minimum(np.arange(grid.steps + 1), len(found.ts) - 1)
    held = {
        k: (x if len(found.ts) else np.asarray(x0[k], float)[:, None])[:, known]
        for k, x in found.xs.items()
    }
    forcing = roughness(on_host(without_delays(system)), _times(grid), held)
    is_rough = bool(forcing.size.any())
    substeps = is_delayed and enough_substeps(system, grid, context.case.tolerance, is_rough)
    if is_rough or is_delayed:
        found = _solved(system, grid, x0, forcing, substeps)
    found = found._replace(roughness=forcing)
    if len(found.ts) < 2:
        raise Skip(
            "No reference exists: its integrator cannot take the system through its first step. "
            + NO_REFERENCE
        )
    return found
