"""The reference of a system with delays, which diffrax cannot integrate.

It is `twt.integrate`'s march, which shares no interpolation with the solve, in ever more substeps.
"""

from typing import Any

import jax
import numpy as np

import twt
from twt.internal import Modules, cast, memory_of, replaced, trajectory

from ..norms import worst_channel_error
from ..programs import jit_unoptimised, on_host
from .integrator import FINE_STEPS

_SUBSTEPS = (2, 5, 13, 34, 89)  # of which no two place a kink alike
_SHARE = 0.01  # of the tolerance, within which two of those must agree


@jit_unoptimised
def _march(system: twt.System, grid: twt.Grid, substeps: int, memory: int) -> Any:
    found = trajectory(system, grid, substeps, memory)
    return found.xs, found.ys, found.us


def states_outputs_and_inputs(system: twt.System, grid: twt.Grid, x0: Any, substeps: int) -> Any:
    system = on_host(replaced(system, x0=Modules(system).as_given(x0)))
    with jax.enable_x64(True):
        return _march(cast(system, np.float64), grid, substeps, memory_of(system, grid))


def enough_substeps(system: twt.System, grid: twt.Grid, tolerance: float, is_rough: bool) -> int:
    """If the forcing `is_rough`, so many that no pulse is stepped over."""
    if is_rough:
        return FINE_STEPS
    x0, before = Modules(system).by_type(system.x0), None
    for substeps in _SUBSTEPS:
        ys = states_outputs_and_inputs(system, grid, x0, substeps)[1]
        if before and worst_channel_error(before, ys) <= _SHARE * tolerance:
            return substeps
        before = ys
    return _SUBSTEPS[-1]
