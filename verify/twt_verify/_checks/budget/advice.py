"""What would bring an error without an equation within the tolerance."""

import math

import numpy as np

import twt
from twt.internal import fitting_grid, whole_steps

from ..._evidence.boxes.aliasing import aliasing
from ..._evidence.boxes.exchanges import longest_step
from ..._evidence.boxes.extrapolation import ORDER_SLACK, PortError, declared_order, extrapolate
from ..._evidence.boxes.off_grid import jumping_output, next_prime, shared_stride
from ..._evidence.boxes.refinement import estimate, halved
from ..._evidence.boxes.solves import (
    inner_tolerances,
    reference_rtol,
    solve_variant,
    solved,
    with_less_inner_error,
)
from ..._evidence.boxes.sources import abrupt_steps
from ..._evidence.boxes.steps import is_discrete, own_steps, switches
from ..._evidence.context import CheckContext
from ..._evidence.norms import channel_norm, percent, ratio, variation
from ..._finding import Skip

LOOSE = "A box's own tolerance may be too loose, or the step far too long. "

_MOSTLY = 0.5  # of the error, for one source of it to be named
_AIM = 0.7  # of the tolerance, so that the advised grid passes
_MOST_HALVINGS = 6  # in search of a step from which the error falls at a steady order
_MARGIN = 2  # on a number of steps, where the order is not steady
_LUCK = 4  # the same for switches, which may happen to lie near the samples of the grids compared
_MANY_STEPS = 1_000_000


def name_of(context: CheckContext, port: PortError) -> str:
    member = context.host.members[port.key]
    return f"the output {member.outputs[port.output]!r} of module {member.name(port.module)}"


def inner_error(context: CheckContext, port: PortError) -> float:
    """How far that output moves when the modules' own tolerances are tightened."""
    return _change(context, port, with_less_inner_error(context))


def _error_of_iteration(context: CheckContext, port: PortError) -> float:
    if reference_rtol(context) is None:
        return 0.0
    tighter = solve_variant(context, context.system, context.grid, tightened=False)
    return _change(context, port, None if tighter.failure else tighter.ys)


def _change(context: CheckContext, port: PortError, ys: dict[str, np.ndarray] | None) -> float:
    if ys is None:
        return 0.0
    change = channel_norm(ys[port.key] - solved(context).ys[port.key])
    return float(ratio(change, estimate(context).scales[port.key])[port.output])


def cause_and_advice(context: CheckContext, port: PortError) -> tuple[str, str]:
    """The cause of an error that is too large or not certain, and a sentence on it."""
    most = _MOSTLY * port.error if port.error > context.case.tolerance else math.inf
    if inner_error(context, port) > most:
        tolerances = ", ".join(f"{k!r} {v:g}" for k, v in inner_tolerances(context).items())
        return "precision", (
            f"Most of that is made inside the modules, whose own tolerances are: {tolerances}. "
            "Make them 100 times tighter, as in FMU(path, tolerance=...). "
        )
    if most < math.inf and _error_of_iteration(context, port) > most:
        return "precision", (
            f"Most of that is left by the solver's `rtol` of {context.rtol:g}, which is relative "
            "to the output's size. Lower it, as in solver=twt.Anderson(rtol=1e-9). "
        )
    if lost := aliasing(context):
        return "resolution", f"{lost} "
    if (limit := longest_step(context)) is not None:
        return _within_whole_steps(context, port, *limit)
    for name, abrupt in abrupt_steps(context).items():
        time = context.host.ts[abrupt.argmax()]
        return "resolution", (
            f"The source of {name!r} jumps or pulses between samples, first after t = {time:.4g}. "
        )
    if switches(context):
        return "resolution", _through_switches(context)
    if not estimate(context).is_resolved:
        return "resolution", _until_resolved(context)
    if not port.settled or math.isnan(port.order):
        return "order", LOOSE
    return "order", f"The grid is too coarse. About {_steps_needed(context):,} steps would do. "


def _steps_needed(context: CheckContext) -> int:
    """Errors on a coarse grid do not fall at the order of the scheme, so finer ones are tried."""
    aim, declared = _AIM * context.case.tolerance, declared_order(context)
    found = estimate(context)
    halvings = len(found.ports[0].changes)
    while True:
        found = extrapolate(context, levels := halved(context, halvings))
        errors = found.distances(levels[-2])
        orders = np.nan_to_num([port.order for port in found.ports], nan=declared)
        is_steady = (errors <= aim) | (np.abs(orders - declared) <= ORDER_SLACK / 2)
        if is_steady.all() or halvings == _MOST_HALVINGS or not _can_halve(context, halvings + 1):
            break
        halvings += 1
    # From the finest grid that is too coarse, or else from the last whose error is known.
    known = [found.distances(ys) for ys in levels[:-1]]
    last = max((n for n, each in enumerate(known) if each.max() > aim), default=0)
    factors = (known[last] / aim) ** (1 / orders.clip(0.5, declared))
    factor = max(1, factors.max()) if last == len(known) - 1 else np.clip(factors.max(), 1, 2)
    others = estimate(context).off_grids
    if others and jumping_output(context, others[-1]):  # on samples, which must be kept
        return math.ceil(_MARGIN * factor * 2**last) * context.grid.steps
    return math.ceil(factor * 2**last * context.grid.steps)


def _can_halve(context: CheckContext, halvings: int) -> bool:
    try:
        return 2**halvings * context.grid.steps <= _MANY_STEPS and bool(halved(context, halvings))
    except Skip:
        return False


def _until_resolved(context: CheckContext) -> str:
    found, grid = estimate(context), context.grid
    if not found.off_grids:
        return "The grid is too coarse. "
    finest, stride = found.off_grids[-1], shared_stride(context) or 1
    excess = max(port.doubt for port in found.ports) / (_AIM * context.case.tolerance)
    steps = next_prime(finest.refinement * max(1, excess) * stride) * (grid.steps // stride)
    why = "The grid is too coarse: one with other samples gives another result."
    if jump := jumping_output(context, finest):
        why = f"The output {jump[0]!r} jumps between samples, first near t = {jump[1]:.4g}."
    return f"{why} About {steps:,} steps would do. "


def _refinement(context: CheckContext, port: PortError) -> float:
    """The factor by which the step is too long."""
    found, tolerance = estimate(context), context.case.tolerance
    excess = max(1, port.error / tolerance)
    if switches(context):
        jumps, worst_luck = is_discrete(context, port.key)[port.output], 0.0
        power = 2 if jumps else 1  # a jump that is misplaced by h is off by √h in the 2-norm
        if not found.is_resolved and found.off_grids:
            worst_luck = found.off_grids[-1].refinement * port.doubt / (_AIM * tolerance)
        if not found.is_resolved and jumps:  # on another grid, each may be a sample off
            moves = channel_norm(np.diff(solved(context).ys[port.key], axis=1))
            excess = max(excess, ratio(moves, found.scales[port.key])[port.output] / tolerance)
        return math.ceil(max(_LUCK * excess**power, worst_luck))  # so that it keeps the samples
    if not port.settled or math.isnan(port.order):
        return _MARGIN * excess
    return excess ** (1 / min(port.order, declared_order(context)))


def _through_switches(context: CheckContext) -> str:
    host, needs, unread = context.host, {}, []
    for port in estimate(context).ports:
        member = host.members[port.key]
        needs[member.port(port.output)] = math.ceil(_refinement(context, port) * context.grid.steps)
        if is_discrete(context, port.key)[port.output] and not host.coupling.readers(
            port.key, port.output
        ):
            unread.append(member.port(port.output))
    steps = max(needs.values())
    advice = (
        "Switches are placed on the samples, so their error falls only at first order. It takes "
        f"about {steps:,} steps. "
    )
    if (
        0
        < (fewer := max((n for name, n in needs.items() if name not in unread), default=0))
        < steps
    ):
        advice += f"If you leave {', '.join(map(repr, unread))} out of `outputs`, {fewer:,} do. "
    if steps > _MANY_STEPS:
        advice += "If that is too many, shorten the horizon, over which the error adds up. "
    return (
        f"{advice}A solve to a tolerance locates them instead: use --tolerance, or adaptive=True. "
    )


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
        better = fitting_grid(twt.Grid(grid.t1, steps, grid.t0), *own_steps(context).values())
        return "order", f"Try {better}, which fits the module {member.name(0)}'s own step. "
    if grid.dt < finest and (paired := _with_two_holds(context, finest)):
        return (
            "order",
            f"Use {paired}: with two holds in a step it is more accurate than with one. ",
        )
    late = f" Its inputs act late within each, which alone costs {percent(lag)}." * (
        lag > tolerance
    )
    sampled = "If it is a sampled controller, declare all its outputs as discrete. " * (
        bool(member.discrete) and not member.is_exported
    )
    shorter = min(needed / (finest / step), step * tolerance / (_MARGIN * lag) if lag else step)
    return "own_step", (
        f"No grid can meet the tolerance, since module {member.name(0)} takes only whole steps of "
        f"{step:.6g}.{late} Its step would have to be about {shorter:.1g}, and the grid's "
        f"{'twice that' if finest > step else 'the same'}. {sampled}"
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
