"""The coupled system's reference solution."""

from typing import Any, NamedTuple

import jax
import numpy as np

import twt
from twt.internal import cast

from ..._finding import Skip
from ..context import CheckContext, cached, first_sweep_shapes
from ..programs import on_host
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
    end = finite_samples((xs, ys, us))
    xs, ys, us = truncate(end, (xs, ys, us))
    return ReferenceSolution(ts=ts[:end], xs=xs, ys=ys, us=us, roughness=forcing)


def reference_from(
    context: CheckContext, x0: dict[str, Any], system: twt.System | None = None
) -> ReferenceSolution:
    """The reference solution from other initial states, and perhaps with other numbers."""
    forcing, problem = (
        reference_solution(context).roughness,
        (system or context.system, context.grid),
    )
    return _observed(*problem, _integrate(*problem, x0, forcing.size > 0), forcing)


def reference_with_sampled_forcing(context: CheckContext, *, midpoint: bool) -> ReferenceSolution:
    """The solution that a scheme would reach if it were exact but for sampling the forcing."""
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
    x0, steps = context.modules.by_type(context.system.x0), context.grid.steps
    xs = _integrate(context.system, context.grid, x0, np.zeros(steps, bool))
    # An adaptive step can pass over a pulse, so the forcing is searched along this first run.
    known = np.minimum(np.arange(steps + 1), max(0, finite_samples(xs) - 1))
    held = {key: x[:, known] for key, x in xs.items()}
    forcing = roughness(on_host(context.system), _times(context.grid), held)
    if forcing.size.any():
        xs = _integrate(context.system, context.grid, x0, forcing.size > 0)
    found = _observed(context.system, context.grid, xs, forcing)
    if len(found.ts) < 2:
        raise Skip(
            "No reference exists: diffrax cannot take the system through its first step. "
            + NO_REFERENCE
        )
    return found
