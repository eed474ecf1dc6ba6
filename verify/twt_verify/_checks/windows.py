"""Whether the operator is right in any window, and not only in the first."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import twt

from .._evidence.context import CheckContext, has_fixed_window, is_latent, window_steps
from .._evidence.coupled.solves import halving_change, outputs, solve_with
from .._evidence.norms import channel_scale, peak, percent, ratio, worst_channel_error
from .._evidence.probes.exact import cached_exact_response, exact_response
from .._evidence.probes.round_off import refinable_probes
from .._evidence.probes.windows import (
    ProbeWindows,
    Response,
    flatten,
    operator_response,
    probe_windows,
)
from .._evidence.reference.horizon import distance, horizon
from .._evidence.reference.solution import reference_solution
from .._finding import Measurement, NotApplicable, Skip
from .limits import ADAPTIVE_ERROR, REFERENCE_NOISE, RESOLVED, ROUND_OFF, SAFETY, SAME_ORDER
from .per_type import for_each_type

_SPLIT_LIMIT = 1e-3  # of a window's movement; a correct restart's error vanishes with the step
_EXPLAINS = 10  # how many times smaller the error must be under a hypothesis for it to be named
_JOINED = 4  # windows in the unwindowed solve, few enough for Picard to converge
_STANDS_STILL = 3  # how much better a frozen state must fit; a first-order error blurs the fit
_FIXED_STEP = 0.5  # between the 1/16 of the movement that is due, and the 1 of a fixed step
_SPLIT_REFINEMENTS = (0, 4, 8)  # coarse for a noisy operator, and fine for one of low order
_CLOCK_REFINEMENT = 3  # a step 64 times shorter, at which a scheme's error hides no wrong clock
_SAMPLED_TIMES = 100  # at which the dynamics are compared, to see if they depend on time


@for_each_type
def step_size(context: CheckContext, key: str) -> Measurement:
    """When the times in `ts` move closer together, the outputs move less."""
    probes, eps, _ = refinable_probes(context, key)
    scale = channel_scale(probes.with_constant_input().run().ys)

    def movement(level: int) -> np.ndarray:
        ys = probes.with_constant_input().refined(level).run().ys
        moved = np.abs(ys[:, (3 * probes.steps + 3) // 4] - ys[:, probes.steps // 2]) / scale
        return np.nanmax(np.where(moved > RESOLVED * eps, moved, 0), initial=0)

    fine, coarse = movement(probes.max_refinement), movement(probes.max_refinement - 2)
    kept = float(ratio(fine, coarse)) if coarse else 0.0
    return Measurement(
        kept,
        _FIXED_STEP,
        f"With a 16 times shorter step the outputs still move {percent(kept)} as far: the operator "
        "does not take its step from the spacing of `ts`.",
    )


def _split_gap(probes: ProbeWindows, eps: float) -> np.ndarray:
    """How far two windows end from one of twice the length, in states and then in outputs."""
    both = probes.with_step(probes.dt, 2 * probes.steps).with_constant_input()
    second = probes.replace(ts=both.ts[:, probes.steps :], x0=probes.run().x1)
    split, whole = second.run(), both.run()
    ends = [np.concatenate([each.x1, each.ys[:, -1]], axis=1) for each in (split, whole)]
    return peak(
        np.maximum(np.abs(ends[0] - ends[1]) - SAFETY * ROUND_OFF * eps * np.abs(ends[1]), 0)
    )


@for_each_type
def handover(context: CheckContext, key: str) -> Measurement:
    """Two windows, the second started from the first's `x1`, end where one long window does."""
    if is_latent(context, key):
        raise NotApplicable("The operator returns no final state `x1`.")
    if (stale := _stale_state(context, key)) is not None:
        message = (
            f"The operator returns x1[{stale}] exactly as it was in `x0`, though that state moves."
        )
        return Measurement(1.0, _SPLIT_LIMIT, message)
    if has_fixed_window(context, key):
        return _end_state_matches_output(context, key)
    probes, eps, _ = refinable_probes(context, key)
    probes = probes.with_constant_input()
    rates, answer = probes.equation(probes.ts[:, 0], probes.x0, probes.us[:, 0])[0], probes.run()
    states = peak(rates) * probes.steps * probes.dt + peak(answer.x1 - probes.x0)
    reach = np.concatenate([states, peak(np.ptp(answer.ys, axis=1))])
    shorter = [probes.refined(min(level, probes.max_refinement)) for level in _SPLIT_REFINEMENTS]
    gap = min(ratio(_split_gap(each, eps), reach * each.dt / probes.dt).max() for each in shorter)
    return Measurement(
        gap,
        _SPLIT_LIMIT,
        f"Two windows end {percent(gap)} of a window's movement away from one window of twice the "
        "length, however short the step.",
    )


def _without_rates(field: Any, frozen: Any, *args: Any) -> Any:
    return jnp.where(frozen, 0, jnp.asarray(field(*args)))


def _stale_state(context: CheckContext, key: str) -> int | None:
    """A state that is not handed over. Two windows barely show it if it reaches no output."""
    probes, answer = probe_windows(context, key), operator_response(context, key)
    unchanged = (answer.x1 == probes.x0.astype(probes.dtype)).all(0)
    if not unchanged.any():
        return None
    exact = cached_exact_response(context, key)
    resolved = RESOLVED * max(context.eps, REFERENCE_NOISE) * peak(probes.x0)
    stale = unchanged & (peak(exact.x1 - probes.x0) > resolved)
    if not stale.any():
        return None
    # If the state stands still inside the window too, the equation is wrong, and `field` says so.
    field = eqx.Partial(_without_rates, probes.dynamics.field, stale)
    dynamics = eqx.tree_at(lambda dynamics: dynamics.field, probes.dynamics, field)
    frozen = exact_response(probes.replace(dynamics=dynamics))
    misses = [worst_channel_error(answer.ys, each.ys) for each in (frozen, exact)]
    return None if _STANDS_STILL * misses[0] < misses[1] else int(stale.argmax())


def _end_state_matches_output(context: CheckContext, key: str) -> Measurement:
    probes, answer, exact = (
        probe_windows(context, key),
        operator_response(context, key),
        cached_exact_response(context, key),
    )
    implied, last = probes.output(probes.ts[:, -1], answer.x1), answer.ys[:, -1]
    gap, own = (
        worst_channel_error(implied, last),
        max(worst_channel_error(last, exact.ys[:, -1]), worst_channel_error(answer.ys, exact.ys)),
    )
    floor = context.case.tolerance / SAFETY if context.operators[key].learned else ADAPTIVE_ERROR
    return Measurement(
        gap,
        max(_EXPLAINS * own, floor),
        f"The output of `x1` lies {percent(gap)} from the last sample of `ys`, which itself is "
        f"right to {percent(own)}.",
    )


@for_each_type
def clock(context: CheckContext, key: str) -> Measurement:
    """No wrong clock (restarted, stopped or shifted) explains the answers better than `ts` does."""
    probes, best, worst_clock = probe_windows(context, key), 1.0, ""
    if not _depends_on_time(probes, reference_solution(context).ts):
        raise NotApplicable("The dynamics do not depend on time.")
    finer = (
        not context.operators[key].learned
        and probes.max_refinement >= _CLOCK_REFINEMENT
        and probes.dtype == np.float64
    )
    for each in [probes, probes.with_constant_input().refined(_CLOCK_REFINEMENT)][: 1 + finer]:
        if each is probes and probes.rough_steps(probes.ts).any():
            continue  # forcing that the samples alias looks like a stopped clock
        answer, elapsed = each.run(), each.ts - each.ts[:, :1]
        honest = _miss(each, answer, each.ts)
        clocks = {
            "restarts from 0 in each window": elapsed,
            "restarts from the grid's t0 in each window": elapsed + context.grid.t0,
            "stands still at ts[0] through each window": each.ts - elapsed,
            "runs one step ahead of `ts`": each.ts + each.dt,
            "runs one step behind `ts`": each.ts - each.dt,
        }
        for name, times in clocks.items():
            better = honest / (
                _miss(each, answer, times) + ROUND_OFF * max(context.eps, REFERENCE_NOISE)
            )
            best, worst_clock = max((best, worst_clock), (better, name), key=lambda pair: pair[0])
    return Measurement(
        best,
        _EXPLAINS,
        f"The operator's clock {worst_clock}: that explains its answers {best:.2g} times better "
        "than the true times do.",
    )


def _miss(probes: ProbeWindows, answer: Response, clock: np.ndarray) -> float:
    exact = exact_response(probes, clock=clock)._replace(
        **({"x1": None} if answer.x1 is None else {})
    )
    return float(np.linalg.norm(flatten(answer, answer) - flatten(exact, answer)))


def _depends_on_time(probes: ProbeWindows, ts: np.ndarray) -> bool:
    own = np.hstack(probes.equation(probes.ts[:, 0], probes.x0, probes.us[:, 0]))
    others = (np.full(len(own), t) for t in ts[:: max(1, len(ts) // _SAMPLED_TIMES)])
    return any(
        (np.hstack(probes.equation(t, probes.x0, probes.us[:, 0])) != own).any() for t in others
    )


def windows_agree(context: CheckContext) -> Measurement:
    """The coupled solve is the same, to discretisation error, with and without windows."""
    if any(has_fixed_window(context, key) for key in context.operators):
        raise NotApplicable("The operator is tied to its window length.")
    ys, grid, steps = outputs(context), context.grid, window_steps(context)
    if grid.steps < 2:
        raise NotApplicable("The grid has one step.")
    if steps < grid.steps:
        length = min(grid.steps, _JOINED * steps)
        part = twt.Grid(grid.t0 + length * grid.dt, length, grid.t0)
        windowed, whole = ys, solve_with(context, context.operators, part, length, context.solver)
    else:
        windowed, whole = (
            solve_with(context, context.operators, grid, -(-steps // _JOINED), context.solver),
            ys,
        )
    if windowed is None or whole is None:
        raise Skip("The solve with the other window length does not converge.")
    apart = distance(context, windowed, whole)
    floor = max(ADAPTIVE_ERROR, SAFETY * context.rtol) * horizon(context).growth
    limit = floor + SAME_ORDER * distance(context, whole, reference_solution(context).ys)
    if apart > limit:  # only now worth a further solve
        limit += SAME_ORDER * (halving_change(context) or 0.0)
    return Measurement(
        apart, limit, f"Cutting the horizon into windows moves the result by {percent(apart)}."
    )
