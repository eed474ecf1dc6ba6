"""The timing of a black box, in whole steps.

It may fail at a tiny step and has no equation, so it is compared with itself at a finer spacing.
"""

import dataclasses

import numpy as np

from ..._finding import Skip
from ..boxes.probe import Probe, relative
from ..boxes.responses import (
    CLEARLY,
    FINER,
    StepResponse,
    misread_inputs,
    short_steps,
    step_responses,
)
from ..norms import channel_scale, ratio
from .base import AbstractTiming, Convention, Leak, Shift

NOTICEABLE = 1e-8  # of an output's size
_EXACT_SHIFT = 0.15  # of the misfit, left by a misplaced index; an integrator's lag leaves more
_CAUSAL_STEPS = 24
_SPLINE_REACH = 3  # samples, beyond which a cubic spline looks ahead by less than `_LEAK`
_LEAK = 0.01  # of the response just after a change
_LOOSEST_TOLERANCE = 0.01  # of an output's size: ten times the error of SciPy's default integrator


@dataclasses.dataclass(frozen=True)
class BoxTiming(AbstractTiming):
    probe: Probe

    subject, possessive = "It", "Its"

    def output_shift(self) -> Shift | None:
        probe = self.probe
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
        # It also makes two windows disagree where they meet, as an integrator's lag does not.
        suspect = (jumps > NOTICEABLE) & (misfits[0] > NOTICEABLE * channel_scale(coarse))
        for late in (1, -1, 2):
            if (found := suspect & (misfits[late] < _EXACT_SHIFT * misfits[0])).any():
                return Shift(f"output {probe.member.outputs[found.argmax()]!r}", late, 0)
        return None

    def input_shift(self) -> Shift | None:
        for name, reading in misread_inputs(self.probe).items():
            if reading.late:
                return Shift(f"input {name!r}", reading.late, 0)
        return None

    def convention(self) -> Convention:
        declared = self.probe.member.convention
        for name, (measured, late) in misread_inputs(self.probe).items():
            if not late:
                alike = "'nearest' and 'cubic' look the same to this check."
                remark = alike * (measured == "linear")
                return Convention(declared=declared, measured=measured, input=name, remark=remark)
        return Convention(declared=declared, measured=declared)

    def leak(self) -> Leak:
        probe = self.probe
        steps = min(_CAUSAL_STEPS, max(short_steps(probe), len(probe.ts) - 1))
        if probe.member.convention == "cubic" and steps // 2 <= _SPLINE_REACH + 1:
            raise Skip("The grid is too short to tell cubic interpolation from reading ahead.")
        leaks = {channel: _leak(each) for channel, each in step_responses(probe, steps).items()}
        channel = max(leaks, key=leaks.__getitem__)
        return Leak(share=leaks[channel], limit=_LEAK, input=probe.member.inputs[channel])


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
