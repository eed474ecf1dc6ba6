"""Whether a module's inputs and outputs belong to the right samples."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from .._evidence.boxes.probe import Probe
from .._evidence.boxes.responses import SWING
from .._evidence.context import CheckContext
from .._evidence.norms import percent, ratio
from .._evidence.timing.base import AbstractTiming, Shift
from .._evidence.timing.boxes import NOTICEABLE, BoxTiming
from .._evidence.timing.operators import OperatorTiming
from .._finding import Measurement, NotApplicable
from .per_module import for_each_box, for_each_type

_READS = {
    "start": "holds its input from the start of each step",
    "end": "reads its input at the end of each step",
    "nearest": "holds the nearest sample of its input",
    "linear": "interpolates its input linearly",
    "cubic": "interpolates its input by a cubic",
}
_PRINTS_AS_ONE = (0.995, 1.05)  # the numbers that two digits round to 1
_INSTANT = 1e-6  # of a step: no state follows its input in so short a time
_SHRINKING = 100  # between the two steps that are compared
_UNDIMINISHED = 0.5  # the share of a response that survives a shorter step, if it is direct


def _for_each_module(
    judge: Callable[[AbstractTiming], Measurement],
) -> Callable[[CheckContext], Measurement]:
    of_operators = for_each_type(lambda context, key: judge(OperatorTiming(context, key)))
    of_boxes = for_each_box(lambda probe: judge(BoxTiming(probe)))

    @functools.wraps(judge)
    def check(context: CheckContext) -> Measurement:
        return of_operators(context) if context.has_equations else of_boxes(context)

    return check


@for_each_box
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
            return np.where(change > NOTICEABLE * np.abs(before), change, 0)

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


def _judge_shift(module: AbstractTiming, shift: Shift | None) -> Measurement:
    if shift is None:
        return Measurement(0, 0)
    size, late = abs(shift.steps), shift.steps > 0
    unit = ("of a step", "step", "steps")[np.searchsorted(_PRINTS_AS_ONE, size, "right")]
    message = (
        f"{module.possessive} {shift.port} is {size:.2g} {unit} {'late' if late else 'early'}."
    )
    return Measurement(size, shift.limit, message, cause="delay" if late else "causality")


@_for_each_module
def output_timing(module: AbstractTiming) -> Measurement:
    """Under a constant input and a tiny step, the outputs start to move at the first sample."""
    return _judge_shift(module, module.output_shift())


@_for_each_module
def input_timing(module: AbstractTiming) -> Measurement:
    """Each input acts, on average, at the point of the step that the convention says."""
    return _judge_shift(module, module.input_shift())


@_for_each_module
def convention(module: AbstractTiming) -> Measurement:
    """The weights with which the input's samples reach the state match no other convention."""
    declared, measured, name, remark = module.convention()
    if measured == declared:
        return Measurement(0, 0, note=remark)
    where = f", for {name!r}" * bool(name)
    message = f"{module.subject} declares {declared!r} but {_READS[measured]}{where}. {remark}"
    return Measurement(1, 0, message.strip(), data={"declared": declared, "measured": measured})


@_for_each_module
def causality(module: AbstractTiming) -> Measurement:
    """Raising the input from some sample on leaves earlier outputs alone, but for the stencil."""
    share, limit, name, stencil = module.leak()
    which = f" {name!r}" * bool(name)
    beyond = f", beyond what {stencil!r} reads ahead" * bool(stencil)
    message = (
        f"{percent(share)} of the response to a change of the input{which} comes before the "
        f"change{beyond}."
    )
    return Measurement(share, limit, message)
