"""When a module's inputs act, from its response to a step.

With a finer spacing, it hardly matters how a module reads its samples. So fine runs show what each
convention and each shift would give, and the run on the grid's own spacing is compared with them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._finding import NotApplicable, Skip
from ..norms import channel_scale
from .probe import Probe, cached_for_probe

FINER = 8  # the fine runs' own reading is then off by an eighth of a step at most
CLEARLY = 0.3  # an explanation is taken if it leaves this share of the declared one's misfit
SWING = 0.25  # of an input's range: large, so that an adaptive integrator notices it
_STEPS, _FEWEST_STEPS = 10, 6
_RESOLVED = 1e-10  # of an output's size: a smaller response is lost in round-off
_JITTER = 1e-5  # of the response
_PLAINLY_RIGHT = 0.02  # of the response; half a step changes it by a tenth
_EXACTLY = 0.03  # of the misfit; the lag of Euler's method on up to four integrations leaves more


class Reading(NamedTuple):
    """How an input is read: a convention, on samples that are `late` steps old."""

    convention: str
    late: int


# A sample that is held from the start of a step is also one held from its end, a step late.
_READINGS = [
    Reading(convention=convention, late=late)
    for late in (0, 1, -1, 2, 3)
    for convention in ("start", "linear", "end")
    if (convention, late) != ("start", -1) and (convention != "end" or late <= 0)
]


def short_steps(probe: Probe) -> int:
    if len(probe.ts) <= _FEWEST_STEPS:
        raise Skip(f"The grid needs at least {_FEWEST_STEPS} steps to show this.")
    return min(_STEPS, len(probe.ts) - 1)


class StepResponse:
    """The change of the outputs, at the grid's samples, when one constant input changes."""

    def __init__(self, probe: Probe, base: np.ndarray, channel: int, steps: int) -> None:
        self.probe, self.steps, self._base = probe, steps, base
        self._swing = SWING * probe.swing(base, channel)
        self.unchanged = functools.cache(lambda finer: self._run(np.zeros(steps * finer + 1)))

    def __call__(self, shape: Callable[[np.ndarray], np.ndarray], finer: int = 1) -> np.ndarray:
        """`shape` gives the change, as a share of the swing, at times that count steps."""
        change = self._run(shape(np.arange(self.steps * finer + 1) / finer)) - self.unchanged(finer)
        return np.where(np.abs(change) > _RESOLVED * np.abs(self.unchanged(1)).max(0), change, 0)

    def _run(self, shares: np.ndarray) -> np.ndarray:
        finer = (len(shares) - 1) // self.steps
        return self.probe.run(self._base + np.outer(shares, self._swing), 1 / finer)[::finer]


def step_responses(probe: Probe, steps: int) -> dict[int, StepResponse]:
    """By channel, about the one of a few typical inputs at which the module responds most."""
    found, bases = {}, (probe.us[0], probe.us.mean(0), probe.us[probe.steps // 2], probe.us[-1])
    for channel in probe.moving_channels():
        responses = [StepResponse(probe, base, channel, steps) for base in bases]
        ends = np.abs([response(np.ones_like)[-1] for response in responses])
        if ends.any():
            found[channel] = responses[(ends / channel_scale(ends)).sum(1).argmax()]
    if not found:
        raise NotApplicable("No input both varies and has an effect on the outputs.")
    return found


def _as_read(reading: Reading, cut: float, size: float) -> Callable[[np.ndarray], np.ndarray]:
    """The input that acts when the samples rise by `size` at the sample `cut`."""
    at = cut + reading.late
    return {
        "start": lambda s: size * (s >= at),
        "end": lambda s: size * (s > at - 1),
        "nearest": lambda s: size * np.clip(0.5 + FINER * (s - at + 0.5), 0, 1),
    }.get(reading.convention, lambda s: size * np.clip(s - at + 1, 0, 1))


def _buffered_steps(
    fine: Callable[[Reading, float], np.ndarray],
    raw: np.ndarray,
    declared: Reading,
    cut: int,
    floor: float,
) -> int:
    """For how many steps the input waits in the state, before it acts.

    That delays a constant change too, as an integrator's own lag does. So only an exact fit counts.
    """

    def misfit(late: int) -> float:
        # The fine run waits too, for as many of its own steps.
        expected = fine(declared._replace(late=late), cut - late / FINER)
        return float(np.linalg.norm((raw - expected) / channel_scale(raw)))

    if raw[cut].any() or not (on_time := misfit(0)) > floor:
        return 0
    return next((late for late in (1, 2, 3) if misfit(late) < _EXACTLY * on_time), 0)


def _best_reading(response: StepResponse, declared: Reading, cut: int, size: float) -> Reading:
    def constant(s: np.ndarray) -> np.ndarray:
        return np.full_like(s, size)

    raw = response(lambda s: size * (s >= cut))
    if not raw.any():  # as in a saturation that it has reached meanwhile
        return declared
    # The integrator's own error shows under a constant change, which every convention reads alike.
    own = (at_once := response(constant)) - response(constant, FINER)
    seen, scale = raw - np.pad(own, ((cut, 0), (0, 0)))[: len(raw)], channel_scale(raw)

    @functools.cache  # each is a run of the box
    def fine(reading: Reading, at: float) -> np.ndarray:
        return response(_as_read(reading, at, size), FINER)

    def misfit(reading: Reading) -> float:
        return float(np.linalg.norm((seen - fine(reading, cut)) / scale))

    # Feedthrough is the same under every convention, and can dwarf what tells them apart.
    direct = at_once[0] * response.probe.member.feedthrough
    if direct.any() and not raw[cut, direct != 0].any():
        late = int(np.argmax(np.append(raw[cut:, direct != 0].any(1), True)))
        return declared._replace(late=late)
    gradual = np.linalg.norm((raw[cut:] - direct) / scale)
    negligible = _PLAINLY_RIGHT * float(gradual) + _JITTER
    if late := _buffered_steps(fine, raw, declared, cut, negligible):
        return declared._replace(late=late)
    if not (own_misfit := misfit(declared)) > negligible:
        return declared
    misfits = {reading: misfit(reading) for reading in _READINGS}
    least = min(misfits.values())
    # Of those that fit about equally well, the first is the simplest.
    best = next(reading for reading, each in misfits.items() if each <= 1.5 * least)
    alike = {best.convention, declared.convention} <= {"nearest", "linear", "cubic"}
    return best if least < CLEARLY * own_misfit and (best.late or not alike) else declared


@cached_for_probe
def misread_inputs(probe: Probe) -> dict[str, Reading]:
    """By name, the inputs that are read otherwise than the module declares."""
    declared = Reading(convention=probe.member.convention, late=0)
    steps = short_steps(probe)
    found = {}
    for channel, response in step_responses(probe, steps).items():
        best = _best_reading(response, declared, steps // 2 - 1, 1.0)
        # The jitter of adaptive steps does not repeat itself at another time and size.
        if best != declared and best == _best_reading(response, declared, steps // 2, 0.6):
            found[probe.member.inputs[channel]] = best
    return found
