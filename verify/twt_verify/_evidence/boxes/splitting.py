"""One run over the whole grid against the same in windows, and what explains a difference."""

from typing import NamedTuple

import numpy as np

from ..._finding import NotApplicable, Skip
from ..norms import channel_scale, ratio
from .probe import Probe, cached_for_probe, relative

_OWN_ERRORS = 30  # by which an adaptive integrator's global error may exceed its local one
_CUTS = 0.2, 0.45, 0.7  # shares of the run at which it is ended early, or split
_ROUND_OFF = 1e-10  # of an output's size
_NUDGE = 0.01  # of an input's range: small, so that effects add up
_INDEPENDENT = 0.1  # of the nudge: how little a restarted clock's effect depends on past inputs
_CANCELLED = 0.03  # how nearly two nudges must cancel, where they cancel in the outputs
_KEPT = 0.1  # of an effect: a new window that loses less has kept it
_SAME = 1e-3  # of the difference to be explained, for two runs to count as equal


class Splitting(NamedTuple):
    difference: float  # beyond the integrator's own error, relative to the output's range
    output: str


@cached_for_probe
def splitting(probe: Probe) -> Splitting:
    if not probe.member.resumable:
        raise NotApplicable("Every run starts at the grid's start, so nothing is handed over.")
    if probe.steps < 2:
        raise Skip("The grid has a single step.")
    whole, _ = probe.run_from(probe.x0, 0, probe.us)
    # Where a run ends changes an adaptive integrator's last step, and so shows its local error.
    ended = [probe.run_from(probe.x0, 0, probe.us[: cut + 1])[0] for cut in _cuts(probe)]
    own = np.max([np.abs(ys - whole[: len(ys)]).max(0) for ys in ended], axis=0)
    allowed = _OWN_ERRORS * own + _ROUND_OFF * np.abs(whole).max(0)

    length = min(probe.context.host.window, (probe.steps + 1) // 2)
    state = probe.x0
    worst = 0 * allowed
    for start in range(0, probe.steps, length):
        ys, state = probe.run_from(state, start, probe.us[start : start + length + 1])
        worst = np.maximum(worst, np.abs(ys - whole[start : start + length + 1]).max(0))
    shares = ratio(np.maximum(worst - allowed, 0), np.ptp(whole, axis=0))
    return Splitting(difference=float(shares.max()), output=probe.member.outputs[shares.argmax()])


def _cuts(probe: Probe) -> list[int]:
    return sorted({max(1, int(share * probe.steps)) for share in _CUTS})


@cached_for_probe
def restarts_its_clock(probe: Probe) -> bool:
    """Whether what a new window loses is the time, which unlike a state owes nothing to inputs."""
    whole_range = channel_scale(np.ptp(probe.run(probe.us), axis=0)[None])
    start = probe.us[: probe.steps // 2 + 1]
    early, late = probe.run(start), probe.run(start, delay=probe.steps // 2 - 0.3)
    if relative(late - early, early).max() > _SAME * splitting(probe).difference:
        return False  # it reads the time from `ts`

    def split_at(cut: int, nudge: np.ndarray | float = 0.0) -> np.ndarray:
        """The outputs just after `cut` in one run, and what a new window changes in them."""
        us = probe.us[: cut + 3] + nudge
        whole = probe.run_from(probe.x0, 0, us)[0][cut:]
        resumed, _ = probe.run_from(probe.run_from(probe.x0, 0, us[: cut + 1])[1], cut, us[cut:])
        return np.stack([whole, resumed - whole]) / whole_range

    splits = {cut: split_at(cut) for cut in _cuts(probe)}
    cut = max(splits, key=lambda cut: np.abs(splits[cut][1]).max())
    samples, us = np.arange(cut + 3)[: len(probe.us), None], probe.us[: cut + 3]
    # Unequal, or a set point and a measurement would cancel.
    shares = probe.context.rng().uniform(0.3, 1, us.shape[1]) * 0.4 ** (np.arange(us.shape[1]) % 2)
    nudge = _NUDGE * shares * probe.swing(us.mean(0), probe.moving_channels())
    halves = samples < cut // 2, (samples >= cut // 2) & (samples < cut)
    (y1, lost1), (y2, lost2) = (split_at(cut, nudge * half) - splits[cut] for half in halves)
    size = np.linalg.norm
    if not nudge.any() or not splits[cut][1].any():
        return bool(splits[cut][1].any())
    moved = size(y1) + size(y2)  # which is less than the nudge in a module that hardly responds
    if size(lost1) + size(lost2) < _INDEPENDENT * min(moved, _NUDGE) * size(splits[cut][1]):
        return True
    # The time may also multiply the state. So balance the nudges until they cancel in the outputs:
    # what is left lies in the unseen states, and a new window either keeps its effect or loses it.
    balance = ratio(y1[0] @ y2[0], y2[0] @ y2[0])
    unseen, lost = y1 - balance * y2, size(lost1 - balance * lost2)
    kept = lost < max(_CANCELLED * size(lost1), _KEPT * size(unseen - unseen[0]))
    return bool(kept and size(lost2[0]) < _KEPT * size(y2[0]))
