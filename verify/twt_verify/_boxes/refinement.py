"""The reference without an equation: the same system on finer grids, extrapolated."""

import math
from typing import NamedTuple

import numpy as np

from .._context import CheckContext, cached
from .._finding import Skip
from .._norms import channel_norm, ratio
from .solves import Waveforms, solve, solved

_MOST_HALVINGS = 4
_LOWEST_ORDER, _HIGHEST_ORDER = 0.5, 4.0  # between which an observed order is extrapolated with
ORDER_SLACK = 0.5  # by which an observed order may miss the declared one
_NEGLIGIBLE = 1 / 30  # of the tolerance: changes that no slow convergence adds up to it
_CLEAR = 3  # the factor by which an error must pass, if the observed order is not the declared one
_ROUND_OFF = 1e-9  # of the largest output: one that is smaller and does not converge is round-off
_TIGHTER = 0.1  # the reference's `rtol`, as a share of the case's
_TIGHTEST = 1e-10


class PortError(NamedTuple):
    """The error of one output of one type, relative to its variation."""

    key: str
    output: int
    module: int  # with the largest share of it
    error: float
    order: float  # as observed in the last halvings, or NaN where they change next to nothing
    changes: list[float]  # from each halving of the step
    settled: bool


class Estimate(NamedTuple):
    ports: list[PortError]  # the worst first
    reference: Waveforms
    failure: str  # why no finer solve was made, if one failed


def declared_order(context: CheckContext) -> int:
    return min((each.order for each in context.host.members.values() if each.inputs), default=4)


@cached
def estimate(context: CheckContext) -> Estimate:
    if context.host.learned:
        raise Skip("A surrogate works at one step only.")
    base = solved(context)
    if base.failure:
        raise Skip("The solve fails, so it has no error to measure.")
    levels, rtol, found = [base.ys], _reference_rtol(context, base.ys), None
    for halvings in range(1, _MOST_HALVINGS + 1):
        finer = solve(context, 2**halvings, rtol)
        if finer.failure and rtol is not None:  # the boxes' noise may lie between the tolerances
            finer, rtol = solve(context, 2**halvings), None
        if finer.failure:
            why = f"With {2**halvings} times the steps: {finer.failure}"
            if found is None:
                raise Skip(why)
            return found._replace(failure=why)
        levels.append(finer.ys)
        if len(levels) >= 3:
            found = _extrapolate(context, levels, rtol or context.rtol)
            if all(port.settled for port in found.ports):
                break
    assert found is not None
    return found


def _reference_rtol(context: CheckContext, ys: Waveforms) -> float | None:
    """The solver's tolerance is relative to an output's size, and the case's to its variation."""
    if not context.modules.has_boxes:
        return None
    shares = [ratio(variation(y, 0.0), channel_norm(y)) for y in ys.values()]
    least = min(np.min(each, where=each > 0, initial=1) for each in shares)
    needed = min(context.rtol, _NEGLIGIBLE * context.case.tolerance * least)
    return min(context.rtol, max(_TIGHTEST, _TIGHTER * float(needed)))


def variation(y: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """The 2-norm about the mean, or the size of an output that varies by no more than `noise`."""
    varying, size = channel_norm(y - y.mean(1, keepdims=True)), channel_norm(y)
    return np.where(varying > noise * size, varying, size)


def _extrapolate(context: CheckContext, levels: list[Waveforms], rtol: float) -> Estimate:
    tolerance, ports, reference = context.case.tolerance, [], {}
    largest = max(channel_norm(y).max() for y in levels[-1].values())
    for key in levels[0]:
        ys = np.stack([level[key] for level in levels])
        # Below the case's `rtol`, a variation is real only if the two finest solves agree on it.
        agreed = channel_norm(ys[-1] - ys[-2]) < variation(ys[-1], 0.0) / _CLEAR
        noise = np.where(agreed, min(context.rtol, rtol / _TIGHTER), context.rtol)
        scale = variation(ys[-1], noise)
        changes = np.stack([ratio(channel_norm(change), scale) for change in np.diff(ys, axis=0)])
        orders = np.log2(ratio(changes[-2], changes[-1]).clip(1e-9))
        converging = orders >= _LOWEST_ORDER
        gain = converging / (2 ** orders.clip(_LOWEST_ORDER, _HIGHEST_ORDER) - 1)
        reference[key] = ys[-1] + gain * (ys[-1] - ys[-2])
        miss = ys[0] - reference[key]
        errors = ratio(channel_norm(miss), variation(reference[key], noise))
        for n, (error, order) in enumerate(zip(errors.tolist(), orders.tolist(), strict=True)):
            if not converging[n] and channel_norm(ys[-1])[n] < _ROUND_OFF * largest:
                error, changes[:, n] = 0.0, 0
            still = changes[-2:, n].max() <= _NEGLIGIBLE * tolerance
            expected = abs(order - declared_order(context)) <= ORDER_SLACK
            decided = expected or len(levels) > 3 or _CLEAR * error < tolerance
            port = PortError(
                key=key,
                output=n,
                module=int(np.abs(miss[..., n]).max(1).argmax()),
                error=error,
                order=order if converging[n] or not still else math.nan,
                changes=changes[:, n].tolist(),
                settled=bool(still or (converging[n] and decided)),
            )
            ports.append(port)
    ports.sort(key=lambda port: -port.error)
    return Estimate(ports=ports, reference=reference, failure="")


def share_of_iteration(context: CheckContext, port: PortError) -> float:
    """How much of that output's error goes with a tighter `rtol`, on the same grid."""
    base, rtol = solved(context).ys, _reference_rtol(context, solved(context).ys)
    if rtol is None or (tighter := solve(context, 1, rtol)).failure:
        return 0.0
    y, exact = base[port.key], estimate(context).reference[port.key]
    return float(
        ratio(channel_norm(y - tighter.ys[port.key]), channel_norm(y - exact))[port.output]
    )
