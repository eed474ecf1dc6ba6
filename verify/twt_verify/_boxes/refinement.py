"""The reference without an equation: the same system at other steps, extrapolated."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._context import CheckContext, cached
from .._finding import Skip
from .._norms import channel_norm, ratio, variation
from .exchanges import at_the_samples, can_refine, coarser_levels, exchanged
from .lag import Advanced, input_lags
from .solves import NEGLIGIBLE, TIGHTER, Waveforms, reference_rtol, refined, solved
from .steps import is_sampled, own_steps, switches

_MOST_HALVINGS = 4
_LOWEST_ORDER, _HIGHEST_ORDER = 0.5, 4.0  # between which an observed order is extrapolated with
ORDER_SLACK = 0.5  # by which an observed order may miss the declared one
_CLEAR = 3  # the factor by which an error must pass, if the observed order is not the declared one
_ROUND_OFF = 1e-9  # of the largest output: one that is smaller and does not converge is round-off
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


class Estimate(NamedTuple):
    ports: list[PortError]  # the worst first
    reference: Waveforms
    failure: str  # why no finer solve was made, if one failed
    is_from_coarser: bool = False  # exchanges, where a module's own step rules out finer ones


def declared_order(context: CheckContext) -> int:
    return min((each.order for each in context.host.members.values() if each.inputs), default=4)


@cached
def estimate(context: CheckContext) -> Estimate:
    if context.host.learned:
        raise Skip("A surrogate works at one step only.")
    base = solved(context)
    if base.failure:
        raise Skip("The solve fails, so it has no error to measure.")
    if not (can_refine(context, 2) and can_refine(context, 4)):
        return _extrapolate(context, coarser_levels(context), is_from_coarser=True)
    levels, found = [base.ys], None
    for halvings in range(1, _MOST_HALVINGS + 1):
        if not can_refine(context, 2**halvings):
            break
        if (finer := refined(context, 2**halvings)).failure:
            why = f"With {2**halvings} times the steps: {finer.failure}"
            if found is None:
                raise Skip(why)
            return found._replace(failure=why)
        levels.append(finer.ys)
        if len(levels) >= 3:
            found = _extrapolate(context, levels, is_from_coarser=False)
            # Where nothing has changed, every grid so far may have placed the switches alike.
            moved = any(p.changes[-1] > NEGLIGIBLE * context.case.tolerance for p in found.ports)
            if all(port.settled for port in found.ports) and (moved or not switches(context)):
                break
    assert found is not None
    return found


@cached
def _effect_of_lags(context: CheckContext) -> Waveforms:
    """What changes if each input that acts late is given that much earlier."""
    if not (lags := input_lags(context)):
        return {key: np.zeros_like(y) for key, y in solved(context).ys.items()}

    def advanced(members: dict[str, Any]) -> dict[str, Any]:
        return {key: Advanced(members[key], lag) for key, lag in lags.items()}

    late, on_time = (exchanged(context, 1, changes).ys for changes in (None, advanced))
    return {key: at_the_samples(context, key, on_time[key] - late[key]) for key in late}


def _extrapolate(context: CheckContext, levels: list[Waveforms], is_from_coarser: bool) -> Estimate:
    """`levels` are at steps that halve from one to the next."""
    tolerance, ports, reference = context.case.tolerance, [], {}
    rtol, declared = reference_rtol(context) or context.rtol, declared_order(context)
    largest = max(channel_norm(y).max() for y in levels[-1].values())
    # Exchanges that share their samples may happen to place every switch alike.
    by_luck = is_from_coarser and switches(context)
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
        miss, scale = given - reference[key], variation(reference[key], noise)
        errors, from_lag = (ratio(channel_norm(each), scale) for each in (miss, lag))
        if by_luck:
            errors = np.maximum(errors, changes[0] / 2)
        for n, (error, order) in enumerate(zip(errors.tolist(), orders.tolist(), strict=True)):
            if not converging[n] and channel_norm(ys[-1])[n] < _ROUND_OFF * largest:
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
            )
            ports.append(port)
    ports.sort(key=lambda port: -port.error)
    return Estimate(ports=ports, reference=reference, failure="", is_from_coarser=is_from_coarser)


def _switch_alike(context: CheckContext, first: Waveforms, second: Waveforms) -> bool:
    members = context.host.members
    masks = {key: np.isin(each.outputs, each.discrete) for key, each in members.items()}
    return all((first[key] == second[key])[..., mask].all() for key, mask in masks.items())


def _understatement(context: CheckContext) -> float:
    members = [context.host.members[k] for k in own_steps(context) if not is_sampled(context, k)]
    return _UNSEEN_HOLD if any(m.order > 1 and not m.is_exported for m in members) else 1


def share_of_iteration(context: CheckContext, port: PortError) -> float:
    """How much of that output's error goes with a tighter `rtol`, on the same grid."""
    if reference_rtol(context) is None or (tighter := refined(context, 1)).failure:
        return 0.0
    y, exact = solved(context).ys[port.key], estimate(context).reference[port.key]
    return float(
        ratio(channel_norm(y - tighter.ys[port.key]), channel_norm(y - exact))[port.output]
    )
