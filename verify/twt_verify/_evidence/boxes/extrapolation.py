"""The limit of solves whose steps halve from one to the next, by Richardson extrapolation."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..context import CheckContext, cached
from ..norms import channel_norm, ratio, variation
from .exchanges import at_the_samples, exchanged
from .lag import Advanced, input_lags
from .sensitivity import is_round_off
from .solves import NEGLIGIBLE, TIGHTER, Waveforms, reference_rtol, solved
from .steps import is_discrete, is_sampled, own_steps, switches

_LOWEST_ORDER, _HIGHEST_ORDER = 0.5, 4.0  # between which an observed order is extrapolated with
ORDER_SLACK = 0.5  # by which an observed order may miss the declared one
_CLEAR = 3  # the factor by which an error must pass, if the observed order is not the declared one
_CERTAIN = 0.25  # of an error: a doubt that is small beside it
_MAYBE_ROUND_OFF = 0.05  # of an output's size: round-off changes by more from one grid to the next
# The factor by which coarser exchanges understate the error of a box that averages its two samples,
# since they cannot make it average over more of its steps.
_UNSEEN_HOLD = 2


class PortError(NamedTuple):
    """The error of one output of one type, relative to its variation."""

    key: str
    output: int
    module: int  # with the largest share of it
    error: float
    order: float  # as observed in the last halvings, or NaN where they change next to nothing
    changes: list[float]  # from each halving of the step
    settled: bool
    from_lag: float  # the part that comes from inputs which act late within a module's own step
    doubt: float = 0.0  # by how much the error may be off
    is_round_off: bool = False  # so that it has no error to speak of

    def passes(self, tolerance: float) -> bool:
        return self.settled and self.error + self.doubt <= tolerance

    def fails(self, tolerance: float) -> bool:
        """Whether the error is over the tolerance, with a doubt that needs no finer grid."""
        return not self.error - self.doubt * (self.doubt > _CERTAIN * self.error) <= tolerance


class Estimate(NamedTuple):
    ports: list[PortError]  # the worst first
    reference: Waveforms
    scales: dict[str, np.ndarray]  # that each output's error is relative to
    rivals: list[Waveforms]  # other references, from which the doubt comes
    failure: str = ""  # why no finer solve was made, if one failed
    is_from_coarser: bool = False  # exchanges, where a module's own step rules out finer ones
    off_grids: tuple[Any, ...] = ()  # that were compared
    is_resolved: bool = True  # whether halving the step gave the reference
    is_chaotic: bool = False  # so that no grid gives one for the whole horizon

    def distances(self, ys: Waveforms, other: Waveforms | None = None) -> np.ndarray:
        """From the reference, or from `other`, for each of `ports`."""
        other = other or self.reference
        apart = {
            key: ratio(channel_norm(y - other[key]), self.scales[key]) for key, y in ys.items()
        }
        return np.array([0 if p.is_round_off else apart[p.key][p.output] for p in self.ports])


def declared_order(context: CheckContext) -> int:
    host = context.host
    orders = (each.order for each in host.members.values() if each.inputs)
    return min([host.delays.order if host.delays else 4, *orders])


@cached
def _effect_of_lags(context: CheckContext) -> Waveforms:
    """What changes if each input that acts late is given that much earlier."""
    if not (lags := input_lags(context)):
        return {key: np.zeros_like(y) for key, y in solved(context).ys.items()}

    def advanced(members: dict[str, Any]) -> dict[str, Any]:
        return {key: Advanced(members[key], lag) for key, lag in lags.items()}

    late, on_time = (exchanged(context, 1, changes).ys for changes in (None, advanced))
    return {key: at_the_samples(context, key, on_time[key] - late[key]) for key in late}


def extrapolate(
    context: CheckContext, levels: list[Waveforms], *, is_from_coarser: bool = False
) -> Estimate:
    tolerance, ports, reference, scales = context.case.tolerance, [], {}, {}
    rtol, declared = reference_rtol(context) or context.rtol, declared_order(context)
    # Grids that share their samples may happen to place every switch alike.
    by_luck = switches(context)
    unmoved = by_luck and _switch_alike(context, levels[0], levels[-1])
    for key, given in solved(context).ys.items():
        ys, lag = np.stack([level[key] for level in levels]), _effect_of_lags(context)[key]
        # Below the case's `rtol`, a variation is real only if the two finest solves agree on it.
        agreed = channel_norm(ys[-1] - ys[-2]) < variation(ys[-1], 0.0) / _CLEAR
        noise = np.where(agreed, min(context.rtol, rtol / TIGHTER), context.rtol)
        scale = variation(ys[-1], noise)
        changes = np.stack([ratio(channel_norm(change), scale) for change in np.diff(ys, axis=0)])
        orders = np.log2(ratio(changes[-2], changes[-1]).clip(1e-9))
        converging = orders >= _LOWEST_ORDER
        if is_from_coarser:  # the whole error is then extrapolated, so the order gets no credit
            gain = 1 / (2 ** np.where(converging, orders, 1).clip(max=declared) - 1)
        else:
            gain = converging / (2 ** orders.clip(_LOWEST_ORDER, _HIGHEST_ORDER) - 1)
        reference[key] = ys[-1] + gain * (ys[-1] - ys[-2]) + lag
        miss, scales[key] = given - reference[key], variation(reference[key], noise)
        errors, from_lag = (ratio(channel_norm(each), scales[key]) for each in (miss, lag))
        moves = ratio(channel_norm(ys[-1] - ys[0]), channel_norm(ys[-1]))
        if by_luck:
            errors = np.maximum(errors, changes[0] / 2)
        for n, (error, order) in enumerate(zip(errors.tolist(), orders.tolist(), strict=True)):
            suspect = moves[n] > _MAYBE_ROUND_OFF and not is_discrete(context, key)[n]
            if is_idle := bool(suspect and is_round_off(context, key, n, levels)):
                error, changes[:, n] = 0.0, 0
            still = changes[-2:, n].max() <= NEGLIGIBLE * tolerance
            if is_from_coarser:  # feedthrough makes one hold of first order
                expected = order <= declared + ORDER_SLACK and not (
                    error <= tolerance < _understatement(context) * error
                )
            else:
                expected = abs(order - declared) <= ORDER_SLACK
            decided = expected or len(levels) > 3 or _CLEAR * error < tolerance
            port = PortError(
                key=key,
                output=n,
                module=int(np.abs(miss[..., n]).max(1).argmax()),
                error=error,
                order=order if converging[n] or not still else math.nan,
                changes=changes[:, n].tolist(),
                settled=bool(still or (converging[n] and decided)) and not unmoved,
                from_lag=float(from_lag[n]),
                is_round_off=is_idle,
            )
            ports.append(port)
    return Estimate(
        ports=sorted(ports, key=lambda port: -port.error),
        reference=reference,
        scales=scales,
        rivals=levels[-2:],
        is_from_coarser=is_from_coarser,
    )


def _switch_alike(context: CheckContext, first: Waveforms, second: Waveforms) -> bool:
    return all((first[key] == second[key])[..., is_discrete(context, key)].all() for key in first)


def _understatement(context: CheckContext) -> float:
    members = [context.host.members[k] for k in own_steps(context) if not is_sampled(context, k)]
    return _UNSEEN_HOLD if any(m.order > 1 and not m.is_exported for m in members) else 1
