"""An input that acts late within a module's own step, as when its solver reuses an old derivative.

That error is the same at every exchange, so comparing exchanges cannot show it. But the response to
a step of the input, traced back, then leaves zero too late.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.polynomial import Polynomial

import twt
from twt.internal import Boxes

from ..context import CheckContext, cached
from .probe import Probe
from .responses import SWING
from .steps import is_sampled, own_steps

_BEFORE, _AFTER = 2, 7  # ticks around the change
_LEAD = {"start": 0.0, "end": 1.0}  # ticks by which a change acts before its sample; else a half
_SMALLEST, _LARGEST = 0.05, 1.5  # lags in ticks; beyond these it is curvature, or feedthrough
_AGREE = 0.2  # of the lag, between two degrees of extrapolation
_MOST_INTEGRATIONS = 3  # between an input and an output that is to show its lag


class Advanced(Boxes):
    """The same modules, with inputs that are early by the times `leads`."""

    def __init__(self, member: Boxes, leads: np.ndarray) -> None:
        vars(self).update(vars(member))
        self._leads = leads

    def call(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Callable[[], Any]:
        slopes = np.gradient(us, ts[1] - ts[0], axis=0, edge_order=1 + (len(ts) > 2))  # pyright: ignore
        return super().call(module, ts, x0, us + self._leads * slopes)


@cached
def input_lags(context: CheckContext) -> dict[str, np.ndarray]:
    """By type, the time by which each input acts late, where any does."""
    found = {}
    for key, step in own_steps(context).items():
        probe = Probe(context=context, key=key, module=0)
        ts = context.grid.t0 + step * np.arange(_BEFORE + _AFTER + 1)
        if is_sampled(context, key) or ts[-1] > context.grid.t1:
            continue
        given, lags = cast(Boxes, probe.member), np.zeros(len(probe.member.inputs))
        grid = twt.Grid(ts[-1], len(ts) - 1, ts[0])
        member = given.on(given.with_step(step, 1), grid)
        for channel in probe.moving_channels():
            lags[channel] = step * _lag(probe, member, ts, channel)
        if lags.any():
            found[key] = lags
    return found


def _lag(probe: Probe, member: Boxes, ts: np.ndarray, channel: int) -> float:
    base, ticks = probe.us[0], np.arange(len(ts)) - _BEFORE
    change = np.outer(ticks >= 0, SWING * probe.swing(base, channel))
    changed, unchanged = (member.run(0, ts, probe.x0, base + share * change)[0] for share in (1, 0))
    times = ticks[ticks > 0] + _LEAD.get(probe.member.convention, 0.5)
    lags = (_root(times, response) for response in (changed - unchanged)[ticks > 0].T)
    return next((lag for lag in lags if _SMALLEST < lag < _LARGEST), 0.0)


def _root(times: np.ndarray, response: np.ndarray) -> float:
    """The `lag` of a response that begins as `(times − lag) ** power`, or NaN."""
    with np.errstate(all="ignore"):
        power = np.log(response[-1] / response[-3]) / np.log(times[-1] / times[-3])
        if not 0.5 < power < _MOST_INTEGRATIONS + 0.5:
            return np.nan
        power = round(power)
        lines = (Polynomial.fit(times, response, power + n).deriv(power - 1) for n in (2, 3))
        rough, fine = (float(-line(0) / line.deriv()(0)) for line in lines)
    return fine if abs(rough - fine) < _AGREE * fine else np.nan
