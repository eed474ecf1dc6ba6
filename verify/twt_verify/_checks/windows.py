"""Whether a module takes its step, its clock and its state from its arguments.

An operator is run at a vanishing step, where only a fault leaves an error. A box may fail at such a
step and hides its state, so it is compared with other runs of itself, at the grid's step.
"""

import contextlib
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._evidence.boxes.probe import Probe
from .._evidence.boxes.responses import CLEARLY, SWING, misread_inputs, short_steps
from .._evidence.boxes.splitting import restarts_its_clock, splitting
from .._evidence.context import CheckContext, has_fixed_window, is_latent
from .._evidence.limits import ADAPTIVE_ERROR, REFERENCE_NOISE, RESOLVED, ROUND_OFF, SAFETY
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
from .._evidence.reference.solution import reference_solution
from .._finding import Measurement, NotApplicable, Skip
from .per_module import for_each_box, for_each_type

_SPLIT_LIMIT = 1e-3  # of a window's movement; a correct restart's error vanishes with the step
_EXPLAINS = 10  # how many times smaller the error must be under a hypothesis for it to be named
_STANDS_STILL = 3  # how much better a frozen state must fit; a first-order error blurs the fit
_FIXED_STEP = 0.5  # between the 1/16 of the movement that is due, and the 1 of a fixed step
_SPLIT_REFINEMENTS = (0, 4, 8)  # coarse for a noisy operator, and fine for one of low order
_CLOCK_REFINEMENT = 3  # a step 64 times shorter, at which a scheme's error hides no wrong clock
_SAMPLED_TIMES = 100  # at which the dynamics are compared, to see if they depend on time
_MOVED = 1e-8  # of an output's size
_FAR_APART = 0.1  # of the motion; a wrong step gives about a half
_BOX_SPLIT_LIMIT = 0.01  # of an output's range, unless the case's tolerance is tighter


def step_size(context: CheckContext) -> Measurement:
    """When the times in `ts` move closer together, the outputs move less."""
    return _operator_step(context) if context.has_equations else _box_step(context)


@for_each_type
def _operator_step(context: CheckContext, key: str) -> Measurement:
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


@for_each_box
def _box_step(probe: Probe) -> Measurement:
    steps, held = short_steps(probe), probe.us.mean(0)
    swing = SWING * probe.swing(held, probe.moving_channels())
    coarse, fine = (
        np.stack([probe.run(np.tile(u, (n * steps + 1, 1)), 1 / n) for u in (held, held + swing)])
        for n in (1, 2)
    )
    size = channel_scale(coarse)
    # Its own motion, and the response to an input, from which any forcing in time drops out.
    coarse, fine = (np.stack([runs[0], runs[1] - runs[0]]) for runs in (coarse, fine))
    motion, by_time, by_index = (
        np.linalg.norm(coarse - other, axis=1)
        for other in (coarse[:, :1], fine[:, ::2], fine[:, : steps + 1])
    )
    counts_samples = (by_time > _MOVED * size) & (by_index < CLEARLY * by_time)
    apart = np.max(ratio(by_time, motion), where=counts_samples, initial=0)
    message = (
        "It moves as far in a step of half the length as in a whole one, so it ignores the spacing "
        "of `ts`."
    )
    return Measurement(apart, _FAR_APART, message)


def _split_gap(probes: ProbeWindows, eps: float) -> np.ndarray:
    """How far two windows end from one of twice the length, in states and then in outputs."""
    both = probes.with_step(probes.dt, 2 * probes.steps).with_constant_input()
    second = probes.replace(ts=both.ts[:, probes.steps :], x0=probes.run().x1)
    split, whole = second.run(), both.run()
    ends = [np.concatenate([each.x1, each.ys[:, -1]], axis=1) for each in (split, whole)]
    return peak(
        np.maximum(np.abs(ends[0] - ends[1]) - SAFETY * ROUND_OFF * eps * np.abs(ends[1]), 0)
    )


def handover(context: CheckContext) -> Measurement:
    """Two windows, the second started from the first's `x1`, end where one long window does."""
    return _operator_handover(context) if context.has_equations else _box_handover(context)


@for_each_type
def _operator_handover(context: CheckContext, key: str) -> Measurement:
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
    probes = probe_windows(context, key)
    answer = operator_response(context, key)
    exact = cached_exact_response(context, key)
    implied, last = probes.output(probes.ts[:, -1], answer.x1), answer.ys[:, -1]
    gap = worst_channel_error(implied, last)
    own = max(worst_channel_error(last, exact.ys[:, -1]), worst_channel_error(answer.ys, exact.ys))
    floor = context.case.tolerance / SAFETY if context.operators[key].learned else ADAPTIVE_ERROR
    return Measurement(
        gap,
        max(_EXPLAINS * own, floor),
        f"The output of `x1` lies {percent(gap)} from the last sample of `ys`, which itself is "
        f"right to {percent(own)}.",
    )


def clock(context: CheckContext) -> Measurement:
    """No wrong clock (restarted, stopped or shifted) explains the answers better than `ts` does."""
    return _operator_clock(context) if context.has_equations else _box_clock(context)


@for_each_type
def _operator_clock(context: CheckContext, key: str) -> Measurement:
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


def _reads_late(probe: Probe) -> bool:
    with contextlib.suppress(Skip):
        misread = misread_inputs(probe)
        return any(reading.late for reading in misread.values())
    return False


def _split(probe: Probe) -> tuple[Measurement, bool]:
    """How far windows differ from one run, and whether a clock that restarts is the reason."""
    found, limit = splitting(probe), min(_BOX_SPLIT_LIMIT, probe.context.case.tolerance)
    if found.difference > limit and _reads_late(probe):
        raise Skip("An input is late, which makes each window start wrongly.")
    message = (
        f"Run in windows, its output {found.output!r} differs from a single run by "
        f"{percent(found.difference)} of its range"
    )
    is_clock = found.difference > limit and restarts_its_clock(probe)
    reason = "its clock restarts in each run" if is_clock else "`x1` does not hold all of its state"
    return Measurement(found.difference, limit, f"{message}: {reason}."), is_clock


@for_each_box
def _box_handover(probe: Probe) -> Measurement:
    found, is_clock = _split(probe)
    if is_clock:
        raise Skip("Its clock restarts, which hides whether its state is handed over.")
    return found


@for_each_box
def _box_clock(probe: Probe) -> Measurement:
    found, is_clock = _split(probe)
    if not found.passed and not is_clock:
        raise Skip("Its state is not handed over, which hides whether its clock is right.")
    return found
