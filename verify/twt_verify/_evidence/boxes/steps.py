"""The modules that advance only in whole steps, whether or not they declare it.

Run at a spacing below its step, such a module stands still between evenly spaced moves.
"""

import contextlib

import numpy as np

from twt.internal import Boxes, subdivided

from ..context import CheckContext, cached
from .runs import copied, run_module
from .solves import solved, typical_inputs

# Samples in a step of the grid, and steps: these see any step from 1/32 of the grid's upwards.
_SCALES = (64, 8), (4, 64), (1, None)
_REGULAR = 0.9  # the share of the gaps between moves that must be equal
_SELDOM = 0.5  # of the steps; an output that changes in more of them is no switch's
_QUANTUM = 1e-6  # of an output's size: smaller moves may be those of single precision
_WEAKER = 0.6  # a second input, under which a quantiser's moves come at other times
_RAMP = 1e-3  # of an input's range, added so that it never stands still


@cached
def own_steps(context: CheckContext) -> dict[str, float]:
    """By type, the step of each that has one."""
    members = context.host.members
    steps = {key: each.step or hidden_step(context, key) for key, each in members.items()}
    return {key: step for key, step in steps.items() if step}


def is_sampled(context: CheckContext, key: str) -> bool:
    """Whether all outputs are discrete, so that the step is the model's and no approximation."""
    member = context.host.members[key]
    return len(member.discrete) == len(member.outputs)


def is_discrete(context: CheckContext, key: str) -> np.ndarray:
    """For each output."""
    member = context.host.members[key]
    return np.isin(member.outputs, member.discrete)


@cached
def switches(context: CheckContext) -> bool:
    """Whether a discrete output jumps now and then, of a module that can do so at any time."""
    for key, ys in solved(context).ys.items():
        member = context.host.members[key]
        moves = np.diff(ys[..., is_discrete(context, key)], axis=1) != 0
        on_its_ticks = member.step and is_sampled(context, key)
        if not on_its_ticks and (moves.any(1) & (moves.mean(1) < _SELDOM)).any():
            return True
    return False


@cached
def hidden_step(context: CheckContext, key: str) -> float | None:
    """The step of a type that is not run in whole steps, and should be."""
    member, typical = context.host.members[key], typical_inputs(context)[key][0]
    if not isinstance(member, Boxes) or member.step or is_sampled(context, key):
        return None
    first, free = typical[0], ~np.isin(member.inputs, list(member.held))
    low, high = typical.min(0), typical.max(0)
    away = np.where(first > (low + high) / 2, low - first, high - first)
    for finer, steps in _SCALES:
        moving = subdivided(typical[: steps and steps + 1], finer, False) - first
        ramp = np.linspace(0, 1, len(moving))[:, None]
        # Under a constant input, feedthrough cannot hide the state's pauses.
        changes = [(moving + _RAMP * ramp * away) * free, *[(ramp > 0) * away] * (finer > 1)]
        for change in changes:
            if found := _period(context, key, first + change, finer):
                again = _period(context, key, first + _WEAKER * change, finer)
                if again and abs(again[0] - found[0]) <= again[1] + found[1]:
                    return _simplest(*found, context.grid.dt, member.declared_step)
    return None


def _period(
    context: CheckContext, key: str, us: np.ndarray, finer: int
) -> tuple[float, float] | None:
    """The time between evenly spaced moves of the outputs, and its uncertainty."""
    member, spacing, ys = context.host.members[key], context.grid.dt / finer, None
    ts = np.minimum(context.grid.t0 + spacing * np.arange(len(us)), context.grid.t1)
    with contextlib.suppress(Exception):  # a box may refuse that spacing or those inputs
        ys, _ = run_module(context, key, 0, ts, copied(context, key, member.x0[0]), us)
    if ys is None or not np.isfinite(ys).all():
        return None
    ys = ys[1:, ~is_discrete(context, key)]
    jumps = np.abs(np.diff(ys, axis=0))
    moves = np.flatnonzero(jumps.any(1))
    if len(moves) < 2 or not (jumps > _QUANTUM * np.abs(ys).max(0)).any():
        return None
    gaps = np.diff(moves)
    regular = gaps[(gaps > 1) & (np.abs(gaps - np.median(gaps)) <= 1)]
    is_a_switch = len(np.unique(ys, axis=0)) <= len(moves) / 2 + 1
    # Two or three moves are too few to be regular, unless they also fit the grid's start.
    by_chance = len(moves) < 4 and abs(moves[0] + 2 - gaps[0]) > 1
    if len(regular) < _REGULAR * len(gaps) or is_a_switch or by_chance:
        return None
    return spacing * regular.mean(), spacing * (1 + len(gaps) - len(regular)) / len(regular)


def _simplest(step: float, uncertainty: float, spacing: float, declared: float | None) -> float:
    nested = spacing * round(step / spacing) if step > spacing else spacing / round(spacing / step)
    rounded = [float(f"{step:.{digits}g}") for digits in range(1, 8)]
    candidates = [declared or rounded[0], *rounded[:2], nested, *rounded[2:]]
    return next((each for each in candidates if abs(each - step) <= uncertainty), float(step))
