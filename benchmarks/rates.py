"""A heated house and a motor drive, with switches and rates, and their monolithic solutions."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import twt

DAY = 86_400.0
_HOURS = np.arange(25) * 3600.0
_OUTSIDE = 2 - 5 * np.cos(2 * np.pi * _HOURS / DAY) + np.sin(_HOURS / 4000)
_SAMPLING = 900.0

_Field = Callable[..., float]


def _box(field: _Field, inputs: list[str], output: str, **declared: Any) -> twt.BlackBox:
    """One state, by RK4 on inputs that are linear in each step."""

    def run(ts: np.ndarray, x: float, us: np.ndarray, params: None) -> Any:
        xs, h, rows = [x], (ts[-1] - ts[0]) / (len(ts) - 1), us.tolist()
        for a, m, b in zip(rows, ((us[1:] + us[:-1]) / 2).tolist(), rows[1:], strict=False):
            k1 = field(x, *a)
            k2 = field(x + h / 2 * k1, *m)
            k3 = field(x + h / 2 * k2, *m)
            xs.append(x := x + h / 6 * (k1 + 2 * (k2 + k3) + field(x + h * k3, *b)))
        return np.array(xs)[:, None], x

    return twt.BlackBox(run, "linear", inputs=inputs, outputs=[output], **declared)


def _room(air: float, water: float, valve: float, outside: float) -> float:
    return (120 * valve * (water - air) - 150 * (air - outside)) / 2e6


def _boiler(water: float, air: float, valve: float, burner: float) -> float:
    return (8000 * burner - 120 * valve * (water - air)) / 3e5


def _valve(air: Any) -> Any:
    return np.clip(0.6 + 0.3 * (21 - air), 0, 1)


def _thermostat(ts: np.ndarray, on: float, us: np.ndarray, params: None) -> Any:
    states = [on := 0.0 if water > 65 else 1.0 if water < 55 else on for water in us[:, 0]]
    return np.array(states)[:, None], on


def house() -> twt.System:
    """A room, a boiler under a thermostat, a valve under a sampled controller, and the weather."""
    switch: dict[str, Any] = {"outputs": ["y"], "discrete": ["y"], "feedthrough": True}
    modules = {
        "room": _box(_room, ["water", "valve", "outside"], "air", y0=18),
        "boiler": _box(_boiler, ["air", "valve", "burner"], "water", y0=50),
        "thermostat": twt.BlackBox(_thermostat, "end", inputs=["water"], **switch),
        "controller": twt.BlackBox(
            lambda ts, x, us, p: (_valve(us), None),
            "start",
            inputs=["air"],
            step=_SAMPLING,
            **switch,
        ),
    }
    wires: dict[str, Any] = {
        "room.outside": twt.Signal(_HOURS, _OUTSIDE),
        "boiler.burner": "thermostat.y",
        **dict.fromkeys(["room.water", "thermostat.water"], "boiler.water"),
        **dict.fromkeys(["boiler.air", "controller.air"], "room.air"),
        **dict.fromkeys(["room.valve", "boiler.valve"], "controller.y"),
    }
    return twt.connect(modules, wires, {"room": 18.0, "boiler": 50.0, "thermostat": 1.0})


def house_exactly(ts: np.ndarray) -> dict[str, np.ndarray]:
    """By SciPy, with located events."""
    found, t, x, on, valve = np.zeros((4, len(ts))), 0.0, np.array([18.0, 50.0]), 1.0, 0.0

    def field(t: float, x: np.ndarray) -> list[float]:
        outside = float(np.interp(t, _HOURS, _OUTSIDE))
        return [_room(x[0], x[1], valve, outside), _boiler(x[1], x[0], valve, on)]

    def switches(t: float, x: np.ndarray) -> float:
        return x[1] - (65 if on else 55)

    switches.terminal = True  # pyright: ignore
    while True:
        valve = _valve(x[0]) if t % _SAMPLING == 0 else valve
        span = t, _SAMPLING * (t // _SAMPLING + 1)
        part = solve_ivp(field, span, x, "DOP853", None, True, switches, rtol=1e-12, atol=1e-12)
        if (inside := (t <= ts) & (ts < part.t[-1])).any():
            found[:2, inside], found[2:, inside] = part.sol(ts[inside]), [[on], [valve]]
        t, x, on = part.t[-1], part.y[:, -1], 1 - on if part.status else on
        if t > ts[-1]:
            names = "room.air", "boiler.water", "thermostat.y", "controller.y"
            return dict(zip(names, found, strict=True))


STEPS = {"controller": 1e-2, "motor": 1e-4, "heat": 1.0}


def _motor(current: Any, speed: Any, voltage: Any, warming: Any) -> tuple[Any, Any, Any]:
    """The rates of the current and of the speed, and the power that is lost."""
    drop = (1 + 0.004 * warming) * current
    return (
        (voltage - drop - 0.05 * speed) / 2e-3,
        (0.05 * current - 1e-3 * speed) / 1e-3,
        drop * current,
    )


def _heat(warming: float, power: float) -> float:
    return (power - 0.5 * warming) / 40


def _voltage(t: Any, speed: Any) -> Any:
    return 0.2 * (100 * (1 - np.exp(-t / 2)) + 20 * np.sin(0.4 * t) - speed)


def _run_motor(ts: np.ndarray, x: tuple[float, float], us: np.ndarray, params: None) -> Any:
    """By Heun's method."""
    (current, speed), h, rows = x, STEPS["motor"], us.tolist()
    ys = [(speed, _motor(current, speed, *rows[0])[2])]
    for before, after in itertools.pairwise(rows):
        a, b, _ = _motor(current, speed, *before)
        c, d, _ = _motor(current + h * a, speed + h * b, *after)
        current, speed = current + h * (a + c) / 2, speed + h * (b + d) / 2
        ys.append((speed, _motor(current, speed, *after)[2]))
    return np.array(ys), (current, speed)


def drive() -> twt.System:
    """A controller at 100 Hz, a motor at 10 kHz, and its heat at 1 Hz, which acts back on it."""
    modules = {
        "controller": twt.BlackBox(
            lambda ts, x, us, p: (_voltage(ts[:, None], us), None),
            "start",
            inputs=["speed"],
            outputs=["voltage"],
            discrete=["voltage"],
            feedthrough=True,
            step=STEPS["controller"],
        ),
        "motor": twt.BlackBox(
            _run_motor,
            "linear",
            inputs=["voltage", "warming"],
            outputs=["speed", "power"],
            feedthrough=True,
            step=STEPS["motor"],
        ),
        "heat": _box(_heat, ["power"], "warming", step=STEPS["heat"]),
    }
    wires = {
        "controller.speed": "motor.speed",
        "motor.voltage": "controller.voltage",
        "motor.warming": "heat.warming",
        "heat.power": "motor.power",
    }
    return twt.connect(modules, wires, {"motor": (0.0, 0.0), "heat": 0.0})


def drive_exactly(ts: np.ndarray) -> dict[str, np.ndarray]:
    """By SciPy, at times that are the controller's."""
    period, xs = STEPS["controller"], [np.zeros(3)]

    def field(t: float, x: np.ndarray, voltage: float) -> list[float]:
        *rates, power = _motor(x[0], x[1], voltage, x[2])
        return [*rates, _heat(x[2], power)]

    for n in range(math.ceil(ts[-1] / period - 1e-6)):
        held = (_voltage(n * period, xs[-1][1]),)
        xs.append(solve_ivp(field, (0, period), xs[-1], args=held, rtol=1e-8, atol=1e-10).y[:, -1])
    current, speed, warming = np.array(xs)[np.round(ts / period).astype(int)].T
    return {
        "controller.voltage": _voltage(ts, speed),
        "motor.speed": speed,
        "motor.power": _motor(current, speed, 0, warming)[2],
        "heat.warming": warming,
    }
