"""One FMU as a system of its own, with test inputs."""

import functools
import math
import os
from typing import Any

import numpy as np

from .._model.grid import Grid
from .._model.system import System
from .._model.wiring.connect import connect
from .._model.wiring.signal import Signal
from ._fmu import FMU

_TIMEOUT_SECONDS = 60.0  # of a run. It also gives the FMU a process, which contains a crash
_STEPS, _FEWEST_STEPS, _MOST_STEPS = 200, 100, 1000
_PARTS = 20  # of the horizon, at whose ends a discrete input may jump
_PERIODS = 1.0, 0.37  # over the horizon: for the first input, and more for each of the others


def fmu_alone(
    path: str | os.PathLike[str],
    stop: float | None = None,
    steps: int | None = None,
    params: Any = None,
) -> tuple[System, Grid]:
    """The FMU over its default experiment, with a sine or a square wave on each input."""
    fmu = FMU(path, timeout=_TIMEOUT_SECONDS)
    name, (start, end, step) = fmu.path.stem.replace(".", "_"), fmu._default_experiment()
    grid = _grid(start, end if stop is None else Grid(stop, 1, start or 0.0).t1, step)
    grid = grid if steps is None else Grid(grid.t1, steps, grid.t0)
    swings, discrete, wires = fmu._swings((params or {}).get(name)), fmu._discrete_inputs(), {}
    for n, port in enumerate(fmu.inputs):
        middle, swing = swings[port]
        periods = _PERIODS[0] + _PERIODS[1] * (n % 8)
        frequency = 2 * math.pi * periods / (grid.t1 - grid.t0)
        wires[f"{name}.{port}"] = (
            _square(middle, swing, periods, grid)
            if port in discrete
            else functools.partial(_sine, middle, swing, frequency, grid.t0)
        )
    return connect({name: fmu}, wires, params=params), grid


def _square(middle: float, swing: float, periods: float, grid: Grid) -> Signal:
    """It jumps on samples, so that a right FMU can pass."""
    every = max(1, grid.steps // _PARTS) * max(1, round(_PARTS / (4 * periods)))
    edges = grid.t0 + grid.dt * np.arange(every, grid.steps, every)
    values = middle - swing * (-1.0) ** np.arange(len(edges) + 1)
    return Signal(np.r_[grid.t0, edges.repeat(2), grid.t1], values.repeat(2))


def _grid(start: float | None, stop: float | None, step: float | None) -> Grid:
    start = start or 0.0
    span = stop - start if stop is not None and start < stop < math.inf else None
    if not step or step < 0:
        return Grid(start + (span or 1.0), _STEPS, start)
    # The suggested step may be the FMU's internal one, which each half of a step must span.
    wanted = _STEPS if span is None else int(span / (2 * step))
    if wanted < _FEWEST_STEPS and span is not None:
        return Grid(start + span, _FEWEST_STEPS, start)
    pairs = math.ceil(wanted / _MOST_STEPS)  # of such steps, in one of the grid's
    return Grid(start + 2 * step * pairs * (wanted // pairs), wanted // pairs, start)


def _sine(middle: float, swing: float, frequency: float, start: float, t: float) -> float:
    return middle + swing * math.sin(frequency * (t - start))
