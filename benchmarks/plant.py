"""A pump fills a tank through a valve: three SciPy boxes, two of them in an algebraic loop."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import twt

X0 = {"pump": 0.6, "valve": 0.8, "tank": 0.5}  # speed, opening, level


def _demand(t: float) -> float:
    return 1 + 0.3 * np.sin(0.8 * t)


def _pump_rate(t: float, speed: float, u: Any) -> float:
    return (u[1] - speed - 0.1 * u[0] * speed) / 0.8


def _flow(speed: Any, u: Any) -> Any:
    return 2 * speed**2 - 0.6 * np.tanh(u[0])


def _valve_rate(t: float, opening: float, u: Any) -> float:
    return (1 / (1 + 0.3 * u[1] ** 2) - opening) / 1.5


def _pressure(opening: Any, u: Any) -> Any:
    return 0.4 * u[1] + 0.5 * u[0] * abs(u[0]) / opening**2


def _tank_rate(t: float, level: float, u: Any) -> float:
    return (u[0] - 0.9 * np.sqrt(level)) / 2


def _simulator(rate: Callable[..., float], output: Callable[..., Any]) -> Callable[..., Any]:
    def run(ts: np.ndarray, x0: float, us: np.ndarray, params: None) -> tuple[np.ndarray, float]:
        def field(t: float, x: np.ndarray) -> list[float]:
            return [rate(t, x[0], [np.interp(t, ts, u) for u in us.T])]

        xs = solve_ivp(field, ts[[0, -1]], [x0], t_eval=ts, rtol=1e-8, atol=1e-10).y[0]
        return output(xs, us.T)[:, None], xs[-1]

    return run


def plant() -> twt.System:
    def box(rate: Any, output: Any, inputs: list[str], name: str, feedthrough: bool) -> Any:
        run = _simulator(rate, output)
        return twt.BlackBox(run, "linear", inputs=inputs, outputs=[name], feedthrough=feedthrough)

    modules = {
        "pump": box(_pump_rate, _flow, ["pressure", "demand"], "flow", True),
        "valve": box(_valve_rate, _pressure, ["flow", "level"], "pressure", True),
        "tank": box(_tank_rate, lambda level, u: level, ["flow"], "level", False),
    }
    wires = {
        "pump.pressure": "valve.pressure",
        "pump.demand": _demand,
        "valve.flow": "pump.flow",
        "valve.level": "tank.level",
        "tank.flow": "pump.flow",
    }
    return twt.connect(modules, wires, X0)


def monolithic(ts: np.ndarray) -> dict[str, np.ndarray]:
    """The outputs by name, from one integration that solves the loop at every stage."""

    def loop(x: np.ndarray) -> tuple[float, float]:
        flow: Any = brentq(
            lambda q: _flow(x[0], [_pressure(x[1], [q, x[2]])]) - q, -9, 9, xtol=1e-14
        )
        return flow, _pressure(x[1], [flow, x[2]])

    def field(t: float, x: np.ndarray) -> list[float]:
        flow, pressure = loop(x)
        return [
            _pump_rate(t, x[0], [pressure, _demand(t)]),
            _valve_rate(t, x[1], [flow, x[2]]),
            _tank_rate(t, x[2], [flow]),
        ]

    xs = solve_ivp(field, ts[[0, -1]], list(X0.values()), "DOP853", ts, rtol=1e-11, atol=1e-13).y
    flow, pressure = np.transpose([loop(x) for x in xs.T])
    return {"pump.flow": flow, "valve.pressure": pressure, "tank.level": xs[2]}
