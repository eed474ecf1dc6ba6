"""Whether the operator is right in any window, and not only in the first."""

import numpy as np

import twt

from .._evidence.bench import Bench, Response, bench, is_latent, is_rigid
from .._evidence.errors import error, peak, percent, ratio, unit
from .._evidence.ideal import ideal, ideal_response, response
from .._evidence.noise import flatten, precise
from .._evidence.solves import OWN_TOLERANCE, halving_change, outputs, solve_with, window_steps
from .._evidence.truth import distance, horizon, truth
from .._finding import Measurement, Skip
from .._trial import Trial
from .per_type import for_each_type

_SPLIT_LIMIT = 1e-3  # of a window's movement; an honest restart's error vanishes with the step
_EXPLAINS = 10  # how many times smaller the error must be under a hypothesis for it to be named
_JOINED = 4  # windows in the unwindowed solve, few enough for Picard to converge
_SAME_ORDER = 5  # factor within which two discretisations of one order lie


@for_each_type
def step_size(trial: Trial, key: str) -> Measurement:
    """When the times in `ts` move closer together, the outputs move less."""
    probes, eps, _ = precise(trial, key)
    scale = unit(probes.steady().run().ys)

    def movement(level: int) -> np.ndarray:
        ys = probes.steady().refined(level).run().ys
        moved = np.abs(ys[:, (3 * probes.steps + 3) // 4] - ys[:, probes.steps // 2]) / scale
        return np.nanmax(np.where(moved > 1e4 * eps, moved, 0), initial=0)

    fine, coarse = movement(probes.depth), movement(probes.depth - 2)
    kept = float(ratio(fine, coarse)) if coarse else 0.0
    return Measurement(
        kept,
        0.5,  # between the 1/16 that is due and the 1 of a fixed step
        f"With a 16 times shorter step the outputs still move {percent(kept)} as far: the operator "
        "does not take its step from the spacing of `ts`.",
    )


def _split_gap(probes: Bench, eps: float) -> np.ndarray:
    """How far two windows end from one of twice the length, in states and then in outputs."""
    both = probes.spaced(probes.dt, 2 * probes.steps).steady()
    second = probes.but(ts=both.ts[:, probes.steps :], x0=probes.run().x1)
    split, whole = second.run(), both.run()
    ends = [np.concatenate([each.x1, each.ys[:, -1]], axis=1) for each in (split, whole)]
    return peak(np.maximum(np.abs(ends[0] - ends[1]) - 1e3 * eps * np.abs(ends[1]), 0))


@for_each_type
def handover(trial: Trial, key: str) -> Measurement:
    """Two windows, the second started from the first's `x1`, end where one long window does."""
    if is_latent(trial, key):
        raise Skip("The operator keeps its state latent.")
    if is_rigid(trial, key):
        return _end_state_matches_output(trial, key)
    probes, eps, _ = precise(trial, key)
    probes = probes.steady()
    rates, answer = probes.equation(probes.ts[:, 0], probes.x0, probes.us[:, 0])[0], probes.run()
    states = peak(rates) * probes.steps * probes.dt + peak(answer.x1 - probes.x0)
    reach = np.concatenate([states, peak(np.ptp(answer.ys, axis=1))])
    shorter = [probes.refined(level) for level in (0, 4, min(8, probes.depth))]
    gap = min(ratio(_split_gap(each, eps), reach * each.dt / probes.dt).max() for each in shorter)
    return Measurement(
        gap,
        _SPLIT_LIMIT,
        f"Two windows end {percent(gap)} of a window's movement away from one window of twice the "
        "length, however short the step.",
    )


def _end_state_matches_output(trial: Trial, key: str) -> Measurement:
    probes, answer, exact = bench(trial, key), response(trial, key), ideal_response(trial, key)
    implied, last = probes.output(probes.ts[:, -1], answer.x1), answer.ys[:, -1]
    gap, own = error(implied, last), max(error(last, exact.ys[:, -1]), error(answer.ys, exact.ys))
    floor = trial.case.tolerance / 10 if trial.operators[key].learned else OWN_TOLERANCE
    return Measurement(
        gap,
        max(_EXPLAINS * own, floor),
        f"The output of `x1` lies {percent(gap)} from the last sample of `ys`, which itself is "
        f"right to {percent(own)}.",
    )


@for_each_type
def clock(trial: Trial, key: str) -> Measurement:
    """No wrong clock (restarted, stopped or shifted) explains the answers better than `ts` does."""
    probes, best, worst_clock = bench(trial, key), 1.0, ""
    if not _depends_on_time(probes, truth(trial).ts):
        raise Skip("The dynamics do not depend on time.")
    finer = not trial.operators[key].learned and probes.depth >= 3 and trial.eps < 1e-10
    for each in [probes, probes.steady().refined(3)][: 1 + finer]:
        answer, elapsed = each.run(), each.ts - each.ts[:, :1]
        honest = _miss(each, answer, each.ts)
        clocks = {
            "restarts from 0 in each window": elapsed,
            "restarts from the grid's t0 in each window": elapsed + trial.grid.t0,
            "stands still at ts[0] through each window": each.ts - elapsed,
            "runs one step ahead of `ts`": each.ts + each.dt,
            "runs one step behind `ts`": each.ts - each.dt,
        }
        for name, times in clocks.items():
            better = honest / (_miss(each, answer, times) + 100 * max(trial.eps, 1e-11))
            best, worst_clock = max((best, worst_clock), (better, name), key=lambda pair: pair[0])
    return Measurement(
        best,
        _EXPLAINS,
        f"The operator's clock {worst_clock}: that explains its answers {best:.2g} times better "
        "than the true times do.",
    )


def _miss(probes: Bench, answer: Response, clock: np.ndarray) -> float:
    exact = ideal(probes, clock=clock)._replace(**({"x1": None} if answer.x1 is None else {}))
    return float(np.linalg.norm(flatten(answer, answer) - flatten(exact, answer)))


def _depends_on_time(probes: Bench, ts: np.ndarray) -> bool:
    own = np.hstack(probes.equation(probes.ts[:, 0], probes.x0, probes.us[:, 0]))
    others = (np.full(len(own), t) for t in ts[:: max(1, len(ts) // 100)])
    return any(
        (np.hstack(probes.equation(t, probes.x0, probes.us[:, 0])) != own).any() for t in others
    )


def windows_agree(trial: Trial) -> Measurement:
    """The coupled solve is the same, to discretisation error, with and without windows."""
    if any(is_rigid(trial, key) for key in trial.operators):
        raise Skip("The operator is tied to its window length.")
    ys, grid, steps = outputs(trial), trial.grid, window_steps(trial)
    if grid.steps < 2:
        raise Skip("The grid has one step.")
    if steps < grid.steps:
        length = min(grid.steps, _JOINED * steps)
        part = twt.Grid(grid.t0 + length * grid.dt, length, grid.t0)
        windowed, whole = ys, solve_with(trial, trial.operators, part, length, trial.solver)
    else:
        windowed, whole = (
            solve_with(trial, trial.operators, grid, -(-steps // _JOINED), trial.solver),
            ys,
        )
    if windowed is None or whole is None:
        raise Skip("The solve with the other window length does not converge.")
    apart = distance(trial, windowed, whole)
    floor = max(OWN_TOLERANCE, 10 * trial.rtol) * horizon(trial).growth
    limit = floor + _SAME_ORDER * distance(trial, whole, truth(trial).ys)
    if apart > limit:  # only now worth a further solve
        limit += _SAME_ORDER * (halving_change(trial) or 0.0)
    return Measurement(
        apart, limit, f"Cutting the horizon into windows moves the result by {percent(apart)}."
    )
