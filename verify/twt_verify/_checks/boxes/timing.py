"""Whether a module's inputs and outputs belong to the right samples."""

import contextlib

import numpy as np

from ..._evidence.boxes.probe import Probe, relative
from ..._evidence.boxes.timing import (
    CLEARLY,
    FINER,
    SWING,
    StepResponse,
    misread_inputs,
    short_steps,
    step_responses,
)
from ..._evidence.norms import channel_scale, percent, ratio
from ..._finding import Measurement, NotApplicable, Skip
from ..timing import READS, shifted
from .per_module import for_each_module

_INSTANT = 1e-6  # of a step: no state follows its input in so short a time
_SHRINKING = 100  # between the two steps that are compared
_UNDIMINISHED = 0.5  # the share of a response that survives a shorter step, if it is direct
_NOTICEABLE = 1e-8  # of an output's size
_EXACT_SHIFT = 0.15  # of the misfit, left by a misplaced index; an integrator's lag leaves more
_CAUSAL_STEPS = 24
_SPLINE_REACH = 3  # samples, beyond which a cubic spline looks ahead by less than `_LEAK`
_LEAK = 0.01  # of the response just after a change
_LOOSEST_TOLERANCE = 0.01  # of an output's size: ten times the error of SciPy's default integrator


@for_each_module
def feedthrough(probe: Probe) -> Measurement:
    """No output of a black box follows an input at once, unless it declares feedthrough."""
    if probe.member.feedthrough:
        return Measurement(0, _UNDIMINISHED, note="It declares feedthrough.")
    grid, steps = probe.context.grid, min(2, len(probe.ts) - 1)
    shortest = max(_INSTANT, 1e3 * np.spacing(abs(grid.t0)) / grid.dt)
    if not probe.takes(shortest):
        raise NotApplicable("It takes only whole steps, so an instant cannot be told from a step.")
    for channel in probe.moving_channels():
        held = np.tile(probe.us.mean(0), (steps + 1, 1))
        risen = np.vstack([held[:-1], held[-1] + SWING * probe.swing(held[-1], channel)])

        def response(step: float, held: np.ndarray = held, risen: np.ndarray = risen) -> np.ndarray:
            before = probe.run(held, step)[-1]
            change = np.abs(probe.run(risen, step)[-1] - before)
            return np.where(change > _NOTICEABLE * np.abs(before), change, 0)

        with contextlib.suppress(Exception):  # a box may refuse so short a step
            longer = response(min(1, _SHRINKING * shortest))
            kept = ratio(response(shortest), longer) * (longer > 0)
            if kept.max() > _UNDIMINISHED:
                message = (
                    f"Its output {probe.member.outputs[kept.argmax()]!r} follows the input "
                    f"{probe.member.inputs[channel]!r} at once, but it does not declare "
                    "feedthrough. Pass feedthrough=True."
                )
                return Measurement(kept.max(), _UNDIMINISHED, message)
    return Measurement(0, _UNDIMINISHED)


@for_each_module
def output_timing(probe: Probe) -> Measurement:
    steps = short_steps(probe)
    held = probe.us.mean(0)
    coarse = probe.run(np.tile(held, (steps + 1, 1)))
    fine = probe.run(np.tile(held, (steps * FINER + 1, 1)), 1 / FINER)
    if probe.member.resumable:
        us = np.tile(held, (steps // 2 + 1, 1))
        before, state = probe.run_from(probe.x0, 0, us)
        jumps = relative(probe.run_from(state, steps // 2, us)[0][0] - before[-1], coarse)
    else:
        jumps = np.ones(coarse.shape[1])
    inner = np.arange(2, steps - 1)
    # A misplaced index shifts the fine run too, by one of its own steps.
    misfits = {
        late: np.linalg.norm(coarse[inner] - fine[FINER * (inner - late) + late], axis=0)
        for late in (0, 1, -1, 2)
    }
    # It also makes two windows disagree where they meet, which an integrator's own lag does not.
    suspect = (jumps > _NOTICEABLE) & (misfits[0] > _NOTICEABLE * channel_scale(coarse))
    for late in (1, -1, 2):
        if (found := suspect & (misfits[late] < _EXACT_SHIFT * misfits[0])).any():
            return shifted(f"Its output {probe.member.outputs[found.argmax()]!r}", late, 0)
    return Measurement(0, 0)


@for_each_module
def convention(probe: Probe) -> Measurement:
    declared = probe.member.convention
    for name, reading in misread_inputs(probe.context, probe.key, probe.module).items():
        if not reading.late:
            message = f"It declares {declared!r} but {READS[reading.convention]}, for {name!r}."
            if reading.convention == "linear":
                message += " 'nearest' and 'cubic' look the same to this check."
            data = {"declared": declared, "measured": reading.convention}
            return Measurement(1, 0, message, data=data)
    return Measurement(0, 0)


@for_each_module
def input_timing(probe: Probe) -> Measurement:
    for name, reading in misread_inputs(probe.context, probe.key, probe.module).items():
        if reading.late:
            return shifted(f"Its input {name!r}", reading.late, 0)
    return Measurement(0, 0)


def _leak(response: StepResponse) -> float:
    """The response before a change, as a share of that just after it."""
    cut = response.steps // 2
    reach = _SPLINE_REACH * (response.probe.member.convention == "cubic")

    def last_before(cut: int, finer: int = 1) -> np.ndarray:
        return response(lambda s: s >= cut, finer)[cut - reach - 1]

    coarse = response(lambda s: s >= cut)
    leaks = coarse[cut - reach - 1]
    shares = ratio(np.abs(leaks), np.abs(coarse[: cut + 3]).max(0))
    if not shares.max() > _LEAK:
        return shares.max()
    # An adaptive step that spans the change leaks too, but by chance: it differs from one time of
    # the change to the next, does not come nearer with finer samples, and stays within a tolerance.
    steady = [np.abs(last_before(cut + n) - leaks) < CLEARLY * np.abs(leaks) for n in (-1, 1, 2)]
    by_index = [np.abs(last_before(cut + n, FINER)) < CLEARLY * np.abs(leaks) for n in (0, 1)]
    size = channel_scale(response.unchanged(1) + coarse)
    from_afar = np.abs(coarse[: cut // 4 + 1]).max(0) > _LOOSEST_TOLERANCE * size
    return np.max(shares * np.all(steady, 0) * (np.all(by_index, 0) | from_afar))


@for_each_module
def causality(probe: Probe) -> Measurement:
    steps = min(_CAUSAL_STEPS, max(short_steps(probe), len(probe.ts) - 1))
    if probe.member.convention == "cubic" and steps // 2 <= _SPLINE_REACH + 1:
        raise Skip("The grid is too short to tell cubic interpolation from reading ahead.")
    leaks = {channel: _leak(each) for channel, each in step_responses(probe, steps).items()}
    channel = max(leaks, key=leaks.__getitem__)
    message = (
        f"{percent(leaks[channel])} of its response to a change of the input "
        f"{probe.member.inputs[channel]!r} comes before the change."
    )
    return Measurement(leaks[channel], _LEAK, message)
