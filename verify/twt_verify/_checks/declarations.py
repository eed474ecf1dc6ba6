"""Whether a module declares what the solve must know of it."""

import numpy as np

from twt.internal import Boxes, Member, fits, fitting_grid, subdivided

from .._evidence.boxes.exchanges import coarser_levels
from .._evidence.boxes.probe import Probe
from .._evidence.boxes.solves import solved
from .._evidence.boxes.steps import hidden_step, is_discrete
from .._evidence.context import CheckContext
from .._evidence.norms import channel_norm, percent, ratio, variation
from .._finding import Measurement, NotApplicable, Skip
from .per_module import for_each_box

_HARMLESS = 0.5  # of the tolerance
_FINER = 8
_MOSTLY_STILL = 0.5  # of the steps
_STILL_ABRUPT = 1.5  # times the changes on the grid itself; a ramp has `_FINER` times as many


@for_each_box
def declared_values(probe: Probe) -> Measurement:
    """An FMU starts with the parameters that its description gives."""
    member = probe.member
    if not isinstance(member, Boxes) or not member.is_exported:
        raise NotApplicable("It applies to FMUs.")
    untrue = member.untrue_declarations(probe.module)
    return Measurement(bool(untrue), 0, untrue)


def undeclared_step(context: CheckContext, key: str) -> str:
    """What to say of a type with a step that it is not run in."""
    step, grid = hidden_step(context, key), context.grid
    if step is None:
        return ""
    also = "" if fits(grid, step) else f", and use {fitting_grid(grid, step)}"
    return (
        f"Module {context.host.members[key].name(0)} advances only in whole steps of {step:.6g}, "
        f"and is not run in them. Pass step={step!r}{also}."
    )


def internal_step(context: CheckContext) -> Measurement:
    """A black box that advances only in whole steps declares them, or is not harmed by others."""
    members, limit = context.host.members, _HARMLESS * context.case.tolerance
    if not (message := " ".join(filter(None, (undeclared_step(context, key) for key in members)))):
        return Measurement(0, limit)
    try:
        declared, given = coarser_levels(context)[-1], solved(context)
    except Skip:
        return Measurement(np.nan, limit, message)
    moved = np.max(
        [
            ratio(channel_norm(given.ys[key] - y), variation(y, context.rtol)).max()
            for key, y in declared.items()
        ]
    )
    effect = f" That changes the result by {percent(moved)}." if np.isfinite(moved) else ""
    sampled = " If its outputs are meant to be held between steps, name them in `discrete` too."
    in_python = any(hidden_step(context, k) and _can_declare(m) for k, m in members.items())
    return Measurement(moved, limit, message + effect + sampled * in_python, note=message + effect)


def _can_declare(member: Member) -> bool:
    return isinstance(member, Boxes) and not member.is_exported


@for_each_box
def discrete_outputs(probe: Probe) -> Measurement:
    """An output of a black box that only jumps, and feeds an input, is declared as discrete."""
    member, coupling = probe.member, probe.context.host.coupling
    if not _can_declare(member):
        raise NotApplicable("It applies to black boxes in Python.")
    changes = (np.diff(probe.run(probe.us), axis=0) != 0).sum(0)
    found = (changes > 0) & (changes < _MOSTLY_STILL * probe.steps)
    found &= ~is_discrete(probe.context, probe.key)
    if found.any() and probe.takes(1 / _FINER):
        finer = probe.run(subdivided(probe.us, _FINER, False), 1 / _FINER)
        found &= (np.diff(finer, axis=0) != 0).sum(0) <= _STILL_ABRUPT * changes
    elif found.any():  # a step of the input that is only passed on is no switch
        found &= not (np.diff(probe.us, axis=0) == 0).any() or not member.feedthrough
    if not (names := [member.outputs[n] for n in np.flatnonzero(found)]):
        return Measurement(0, 0)
    message = (
        f"Its output {names[0]!r} is constant between jumps, but is not declared so, and the "
        f"solver may blend its values. Pass discrete={[*member.discrete, *names]}."
    )
    feeding = sum(bool(coupling.readers(probe.key, int(n))) for n in np.flatnonzero(found))
    return Measurement(feeding, 0, message, note=message)
