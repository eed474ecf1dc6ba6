"""What would bring an error without an equation within the tolerance."""

import math

import numpy as np

import twt
from twt.internal import fitting_grid, whole_steps

from ..._boxes.exchanges import longest_step
from ..._boxes.refinement import PortError, declared_order, estimate, share_of_iteration
from ..._boxes.solves import solve_variant, solved
from ..._boxes.sources import abrupt_steps
from ..._context import CheckContext
from ..._norms import channel_norm, percent, ratio, variation

LOOSE = "A box's own tolerance may be too loose, or the step far too long. "

_MOSTLY = 0.5  # of the error, for one source of it to be named
_MARGIN = 2  # on a number of steps, where the order is not steady
_LUCK = 4  # the same for switches, which may happen to lie near the samples of the grids compared
_UNRELATED = 0.5  # an error at which switches no longer line up, so that it shows no order
_MANY_STEPS = 1_000_000


def switches(context: CheckContext) -> bool:
    """Whether a discrete output jumps now and then, of a module that can do so at any time."""
    for key, ys in solved(context).ys.items():
        member = context.host.members[key]
        moves = np.diff(ys[..., np.isin(member.outputs, member.discrete)], axis=1) != 0
        if not member.step and (moves.any(1) & (moves.mean(1) < _MOSTLY)).any():
            return True
    return False


def cause_and_advice(context: CheckContext, port: PortError) -> tuple[str, str]:
    """The cause of an error that is too large or not certain, and a sentence on it."""
    if port.error > context.case.tolerance and share_of_iteration(context, port) > _MOSTLY:
        return "precision", (
            f"Most of that is left by the solver's `rtol` of {context.rtol:g}, which is relative "
            "to the output's size. Lower it, as in solver=twt.Anderson(rtol=1e-9). "
        )
    if (limit := longest_step(context)) is not None:
        return _within_whole_steps(context, port, *limit)
    for name, abrupt in abrupt_steps(context).items():
        time = context.host.ts[abrupt.argmax()]
        return "resolution", (
            f"The source of {name!r} jumps or pulses between samples, first after t = {time:.4g}. "
        )
    if switches(context):
        return "resolution", _through_switches(context, port)
    if not port.settled or math.isnan(port.order):
        return "order", LOOSE
    steps = math.ceil(_refinement(context, port) * context.grid.steps)
    return "order", f"About {steps:,} steps would just meet the tolerance. "


def _refinement(context: CheckContext, port: PortError) -> float:
    """The factor by which the step is too long."""
    excess, member = max(1, port.error / context.case.tolerance), context.host.members[port.key]
    if switches(context):  # a jump that is misplaced by h is off by √h in the 2-norm
        return _LUCK * excess ** (1 + (member.outputs[port.output] in member.discrete))
    if not port.settled or math.isnan(port.order):
        return _MARGIN * excess
    return excess ** (1 / min(port.order, declared_order(context)))


def _through_switches(context: CheckContext, port: PortError) -> str:
    ports, members = estimate(context).ports, context.host.members
    steps = math.ceil(max(_refinement(context, each) for each in ports) * context.grid.steps)
    advice = (
        "Switches are placed on the samples, so their error falls only at first order. It takes "
        f"{'at least' if port.error > _UNRELATED else 'about'} {steps:,} steps. "
    )
    member = members[port.key]
    if steps > _MANY_STEPS:
        advice += "If that is too many, shorten the horizon, over which the error adds up. "
    unread = not context.host.coupling.readers(port.key, port.output)
    if member.outputs[port.output] in member.discrete and unread:
        advice += "That output feeds nothing, and without it in `outputs` far fewer would do. "
    return advice


def _within_whole_steps(
    context: CheckContext, port: PortError, key: str, step: float
) -> tuple[str, str]:
    grid, found, tolerance = context.grid, estimate(context), context.case.tolerance
    member, lag = context.host.members[key], max(each.from_lag for each in found.ports)
    factor = max(_refinement(context, each) for each in found.ports if each.error or each is port)
    needed = max(grid.dt, step) / (_MARGIN * factor)
    # One hold in a step is less accurate than two, even at half the spacing.
    finest = step * (2 if member.convention == "nearest" else 1)
    if grid.dt > finest + step / 2 and lag < tolerance:
        steps = math.ceil((grid.t1 - grid.t0) / max(needed, finest))
        better = fitting_grid(twt.Grid(grid.t1, steps, grid.t0), step)
        return "order", f"Try {better}, which fits the module {member.name(0)}'s own step. "
    if grid.dt < finest and (paired := _with_two_holds(context, finest)):
        return (
            "order",
            f"Use {paired}: with two holds in a step it is more accurate than with one. ",
        )
    late = f" Its inputs act late within each, which alone costs {percent(lag)}." * (
        lag > tolerance
    )
    shorter = min(needed / (finest / step), step * tolerance / (_MARGIN * lag) if lag else step)
    return "own_step", (
        f"No grid can meet the tolerance, since module {member.name(0)} takes only whole steps of "
        f"{step:.6g}.{late} Its step would have to be about {shorter:.1g}, and the grid's "
        f"{'twice that' if finest > step else 'the same'}. "
    )


def _with_two_holds(context: CheckContext, spacing: float) -> str:
    """The coarser grid with that spacing, if its solve does meet the tolerance."""
    grid, reference = context.grid, estimate(context).reference
    every = whole_steps(spacing, grid.dt)
    if every < 2 or grid.steps % every:
        return ""
    coarser = twt.Grid(grid.t1, grid.steps // every, grid.t0)
    if (found := solve_variant(context, context.system, coarser)).failure:
        return ""
    for key, y in reference.items():
        errors = ratio(channel_norm(found.ys[key] - y[:, ::every]), variation(y[:, ::every], 0.0))
        if errors.max() > context.case.tolerance:
            return ""
    return fitting_grid(coarser, spacing)
