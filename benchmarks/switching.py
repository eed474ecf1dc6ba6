"""A first-order lag under a thermostat and under a sampled controller, with their closed forms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import twt

_OFF, _ON, _LOW, _HIGH, _START = 0.3, 2.7, 1.0, 1.5, 1.2
_GAIN, _TARGET = 2.0, 1.0

_Run = Callable[..., Any]


def lag(convention: str) -> _Run:
    """`y' = u − y`, exactly, for inputs as `convention` has them."""

    def run(ts: np.ndarray, y: float, us: np.ndarray, params: None) -> Any:
        ys = [y]
        for h, a, b in zip(np.diff(ts), us[:, 0], us[1:, 0], strict=False):
            if convention == "linear":
                y = b + (y - a) * math.exp(-h) + (b - a) * math.expm1(-h) / h
            else:
                for u in (a, b if convention == "nearest" else a):
                    y = u + (y - u) * math.exp(-h / 2)
            ys.append(y)
        return np.array(ys)[:, None], y

    return run


def _switch(ts: np.ndarray, heat: float, us: np.ndarray, params: None) -> Any:
    heats = [heat := _OFF if y > _HIGH else _ON if y < _LOW else heat for y in us[:, 0]]
    return np.array(heats)[:, None], heat


def thermostat(
    convention: str = "linear",
    *,
    wrap: Callable[[_Run], _Run] = lambda run: run,
    resumable: bool = True,
    step: float | None = None,
    discrete: tuple[str, ...] = ("heat",),
) -> twt.System:
    """All but `discrete` apply to the plant."""
    ports = {"inputs": ["u"], "outputs": ["y"], "resumable": resumable, "y0": _START}
    switch = {"inputs": ["y"], "outputs": ["heat"], "feedthrough": True, "discrete": discrete}
    modules = {
        "plant": twt.BlackBox(wrap(lag(convention)), convention, **ports, step=step),
        "switch": twt.BlackBox(_switch, "end", **switch),
    }
    wires = {"plant.u": "switch.heat", "switch.y": "plant.y"}
    return twt.connect(modules, wires, {"plant": _START, "switch": _ON})


def thermostat_exactly(end: float) -> np.ndarray:
    """The times at which it switches."""
    first = math.log((_ON - _START) / (_ON - _HIGH))
    cycle = math.log((_HIGH - _OFF) / (_LOW - _OFF)), math.log((_ON - _LOW) / (_ON - _HIGH))
    times = np.cumsum([first, *cycle * math.ceil(end / sum(cycle))])
    return times[times < end]


def thermostat_outputs(ts: np.ndarray) -> dict[str, np.ndarray]:
    switches = np.append(0, thermostat_exactly(ts[-1]))
    count = np.searchsorted(switches, ts, "right") - 1
    heat, start = np.where(count % 2, _OFF, _ON), np.where(count % 2, _HIGH, _LOW)
    y = heat + (np.where(count, start, _START) - heat) * np.exp(switches[count] - ts)
    return {"plant.y": y, "switch.heat": heat}


def _control(ts: np.ndarray, x0: None, us: np.ndarray, params: None) -> Any:
    return _GAIN * (_TARGET - us), None


def sampled_loop(
    period: float, plant_step: float | None = None
) -> tuple[twt.System, Callable[[np.ndarray], np.ndarray]]:
    """A proportional controller that holds its output for `period`, and the plant's output."""
    ports = {"inputs": ["u"], "outputs": ["y"]}
    declared = {"feedthrough": True, "step": period, "discrete": ["y"]}
    modules = {
        "plant": twt.BlackBox(lag("linear"), "linear", **ports, step=plant_step),
        "control": twt.BlackBox(_control, "start", **ports, **declared),
    }
    wires = {"plant.u": "control.y", "control.u": "plant.y"}

    def exactly(ts: np.ndarray) -> np.ndarray:
        ticks, rest = np.floor(ts / period), _GAIN * _TARGET / (1 + _GAIN)
        y = rest * (1 - (1 + (1 + _GAIN) * math.expm1(-period)) ** ticks)
        u = _GAIN * (_TARGET - y)
        return u + (y - u) * np.exp(ticks * period - ts)

    return twt.connect(modules, wires, {"plant": 0.0}), exactly
