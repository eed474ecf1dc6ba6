"""Random systems of black boxes with closed forms: aliased, switching, and in mixed units."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.signal import lfilter

import twt

from .linear_boxes import spread
from .switching import thermostat, thermostat_outputs
from .tolerances import error_of

KINDS = ("smooth", "aliased", "pulse train", "switches", "thermostat")

_Wave = Callable[[np.ndarray], np.ndarray]


class Drawn(NamedTuple):
    kind: str
    system: twt.System
    grid: twt.Grid
    error: float  # the true one, in `verify`'s measure
    tolerance: float  # within a factor of 10 of that, where verdicts are hardest


class _Source(NamedTuple):
    values: _Wave
    response: Callable[[complex, np.ndarray], np.ndarray]  # of x' = rate x + values, from zero


def draw(seed: int) -> Drawn:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind == "thermostat":
        system = thermostat(rng.choice(["start", "nearest", "linear"]))
        grid = twt.Grid(spread(rng, 0.2, 2), int(spread(rng, 15, 200)))
        exactly = thermostat_outputs
    else:
        grid = twt.Grid(rng.choice([1.0, 7.0, 10.0, 3600.0]), int(rng.choice([24, 40, 50, 63])))
        system, exactly = _driven_lags(rng, grid, _source(rng, kind, grid))
    error = error_of(twt.solve(system, grid), exactly)
    tolerance = float(np.clip(error * spread(rng, 0.1, 10), 1e-4, 0.3))
    return Drawn(kind=kind, system=system, grid=grid, error=error, tolerance=tolerance)


def _source(rng: np.random.Generator, kind: str, grid: twt.Grid) -> _Source:
    if kind in ("smooth", "aliased"):
        cycles = [rng.uniform(0.01, 0.1), rng.choice([1, 2, 3, 4, 5, 8, 12, 16, 20, 50, 64, 100])]
        cycles[1] += rng.choice([0, 0, rng.normal(0, 0.02), rng.uniform()])  # in a step
        sizes = [1, spread(rng, 1e-3, 1) * (kind == "aliased")]
        amplitudes = sizes * np.exp(2j * np.pi * rng.uniform(size=2))
        return _sines(2 * np.pi * np.array(cycles) / grid.dt, amplitudes)
    if kind == "pulse train":
        period = rng.choice([1 / 8, 1 / 4, 1 / 2, 1, 1, 2, 4, 6, rng.uniform(0.3, 12)])
        width = period * rng.choice([0.5, 0.8, rng.uniform(0.05, 0.95)])
        starts = period * (np.arange(grid.steps / period) + rng.choice([0, rng.uniform()]))
        edges = np.stack([starts, starts + width], 1).ravel()
    else:
        samples = np.sort(rng.choice(np.arange(2, grid.steps - 2), rng.integers(1, 5), False))
        edges = samples + rng.choice([0, -spread(rng, 0.005, 0.25), rng.uniform()])
    return _square(grid.dt * (edges - 1e-9))


def _sines(frequencies: np.ndarray, amplitudes: np.ndarray) -> _Source:
    poles = 1j * np.append(frequencies, -frequencies)
    weights = np.append(amplitudes, amplitudes.conj()) / 2

    def response(rate: complex, ts: np.ndarray) -> np.ndarray:
        return (np.exp(poles * ts[:, None]) - np.exp(rate * ts[:, None])) / (poles - rate) @ weights

    return _Source(lambda ts: (np.exp(np.multiply.outer(ts, poles)) @ weights).real, response)


def _square(edges: np.ndarray) -> _Source:
    def response(rate: complex, ts: np.ndarray) -> np.ndarray:
        since = np.maximum(ts[:, None] - np.maximum(edges, 0), 0)
        return np.expm1(rate * since) / rate @ (-1.0) ** np.arange(len(edges))

    return _Source(lambda ts: np.searchsorted(edges, ts, "right") % 2.0, response)


def _lag(time: float, convention: str, unit: float, inputs: list[str]) -> twt.BlackBox:
    """`time x' = sum(u) − x`, exactly for its convention, with the output `unit * x`."""

    def run(ts: np.ndarray, x: float, us: np.ndarray, params: None) -> Any:
        h, u = (ts[-1] - ts[0]) / (len(ts) - 1) / time, us.sum(1)
        late = {"start": 0, "nearest": -math.expm1(-h / 2), "linear": 1 + math.expm1(-h) / h}
        forced = late[convention] * np.diff(u) - math.expm1(-h) * u[:-1]
        xs = lfilter([1], [1, -math.exp(-h)], np.append(x, forced))
        return unit * np.asarray(xs)[:, None], xs[-1]

    return twt.BlackBox(run, convention, inputs=inputs, outputs=["y"])


def _emitter(values: _Wave, discrete: bool = False) -> twt.BlackBox:
    def run(ts: np.ndarray, x0: None, us: np.ndarray, params: None) -> Any:
        return values(ts)[:, None], None

    return twt.BlackBox(run, "linear", inputs=[], outputs=["y"], discrete=["y"] * discrete)


def _driven_lags(
    rng: np.random.Generator, grid: twt.Grid, source: _Source
) -> tuple[twt.System, Callable[[np.ndarray], dict[str, np.ndarray]]]:
    """Two lags, in a loop or in a row, beside a constant. Each has a unit of its own."""
    times = grid.dt * np.array([spread(rng, 0.5, 40), spread(rng, 2, 40)])
    units, gain = 10 ** rng.uniform(-9, 9, 3), rng.choice([0, rng.uniform(-3, 0.8)])
    conventions = rng.choice(["start", "nearest", "linear"], 2)
    modules = {
        "a": _lag(times[0], conventions[0], units[0], ["drive", "back"]),
        "b": _lag(times[1], conventions[1], units[1], ["u"]),
        "supply": _emitter(lambda ts: np.full(len(ts), units[2])),
    }
    wires: dict[str, Any] = {
        "a.drive": lambda t: float(source.values(np.array(t))),
        "a.back": twt.Wire("b.y", gain / units[1]) if gain else 0.0,
        "b.u": twt.Wire("a.y", 1 / units[0]),
    }
    if rng.uniform() < 0.75:
        is_square = set(source.values(rng.uniform(0, grid.t1, 9))) <= {0, 1}
        modules["source"], wires["a.drive"] = _emitter(source.values, is_square), "source.y"
    rates, modes = np.linalg.eig(np.array([[-1, gain], [1, -1]]) / times[:, None])

    def exactly(ts: np.ndarray) -> dict[str, np.ndarray]:
        shares = np.linalg.solve(modes, [1 / times[0], 0])
        a, b = (modes * shares @ [source.response(rate, ts) for rate in rates]).real
        return {"a.y": units[0] * a, "b.y": units[1] * b}

    return twt.connect(modules, wires, {"a": 0.0, "b": 0.0}), exactly


class Tally(NamedTuple):
    far_over: int  # cases with a true error over twice the tolerance
    wrong_passes: int  # among those
    far_under: int  # cases with one under half of it
    missed_passes: int  # among those
    runs: int  # of boxes, that verifying took


def verdicts(seeds: range) -> Tally:
    import twt_verify
    from twt.internal import Boxes

    cases, runs, call = list(map(draw, seeds)), itertools.count(), Boxes.call

    def counted(*arguments: Any) -> Any:
        next(runs)
        return call(*arguments)

    with mock.patch.object(Boxes, "call", counted):
        passed = np.array(
            [
                twt_verify.verify(twt_verify.Case(c.system, c.grid, tolerance=c.tolerance)).passed
                for c in cases
            ]
        )
    excess = np.array([c.error / c.tolerance for c in cases])
    return Tally(
        far_over=int(sum(excess > 2)),
        wrong_passes=int(sum(passed[excess > 2])),
        far_under=int(sum(excess < 0.5)),
        missed_passes=int(sum(~passed[excess < 0.5])),
        runs=next(runs),
    )
