"""Whether a module takes its step, its clock and its state from its arguments."""

import contextlib

import numpy as np

from ..._evidence.boxes.probe import Probe
from ..._evidence.boxes.splitting import restarts_its_clock, splitting
from ..._evidence.boxes.timing import CLEARLY, SWING, misread_inputs, short_steps
from ..._evidence.norms import channel_scale, percent, ratio
from ..._finding import Measurement, Skip
from .per_module import for_each_module

_MOVED = 1e-8  # of an output's size
_FAR_APART = 0.1  # of the motion; a wrong step gives about a half
_SPLIT_LIMIT = 0.01  # of an output's range, unless the case's tolerance is tighter


@for_each_module
def step_size(probe: Probe) -> Measurement:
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


def _reads_late(probe: Probe) -> bool:
    with contextlib.suppress(Skip):
        misread = misread_inputs(probe.context, probe.key, probe.module)
        return any(reading.late for reading in misread.values())
    return False


def _split(probe: Probe) -> tuple[Measurement, bool]:
    """How far windows differ from one run, and whether a clock that restarts is the reason."""
    arguments = probe.context, probe.key, probe.module
    found, limit = splitting(*arguments), min(_SPLIT_LIMIT, probe.context.case.tolerance)
    if found.difference > limit and _reads_late(probe):
        raise Skip("An input is late, which makes each window start wrongly.")
    message = (
        f"Run in windows, its output {found.output!r} differs from a single run by "
        f"{percent(found.difference)} of its range"
    )
    is_clock = found.difference > limit and restarts_its_clock(*arguments)
    reason = "its clock restarts in each run" if is_clock else "`x1` does not hold all of its state"
    return Measurement(found.difference, limit, f"{message}: {reason}."), is_clock


@for_each_module
def handover(probe: Probe) -> Measurement:
    found, is_clock = _split(probe)
    if is_clock:
        raise Skip("Its clock restarts, which hides whether its state is handed over.")
    return found


@for_each_module
def clock(probe: Probe) -> Measurement:
    found, is_clock = _split(probe)
    if not found.passed and not is_clock:
        raise Skip("Its state is not handed over, which hides whether its clock is right.")
    return found
