"""What is lost between a module's own steps and the grid's, at every step size alike."""

import numpy as np

import twt
from twt.internal import fitting_grid, subdivided, whole_steps

from ..context import CheckContext, cached
from ..norms import percent, ratio
from .exchanges import can_refine
from .off_grid import shared_stride
from .runs import copied, run_module
from .solves import typical_inputs
from .steps import is_sampled, own_steps

_PARTS = 11  # of a step: a prime, so that no round frequency is aliased
_MOST_TICKS = 200_000  # of a fast module that are looked at


@cached
def aliasing(context: CheckContext) -> str:
    """The cause and the remedy, if more than the tolerance of a waveform lies between samples."""
    grid, host = context.grid, context.host
    for key, step in own_steps(context).items():
        member, name = host.members[key], host.members[key].name(0)
        if (every := host.steps_per_tick(key)) > 1 and not is_sampled(context, key):
            shares = np.max([_unseen(us, every) for us in typical_inputs(context)[key]], axis=0)
            if shares.max(initial=0) > context.case.tolerance:
                return (
                    f"Module {name} sees its input {member.inputs[shares.argmax()]!r} only at its "
                    f"own steps of {step:.6g}, and {percent(shares.max())} of that input's "
                    "variation lies between them. Give it a shorter step."
                )
        if lost := _between_samples(context, key, whole_steps(grid.dt, step)):
            finest = twt.Grid(grid.t1, whole_steps(grid.dt, step) * grid.steps, grid.t0)
            return f"{lost} Use up to {fitting_grid(finest, step)}."
    if shared_stride(context) is None or not can_refine(context, 4):  # so no other grid shows it
        for key, member in host.members.items():
            is_free = member.is_opaque and key not in own_steps(context)
            if is_free and (lost := _between_samples(context, key, _PARTS)):
                return f"{lost} Use more steps."
    return ""


def _between_samples(context: CheckContext, key: str, ticks: int) -> str:
    """Says so, if much of an output that others read shows only with `ticks` times the samples."""
    grid, member = context.grid, context.host.members[key]
    feeds = [bool(context.host.coupling.readers(key, n)) for n in range(len(member.outputs))]
    if not (1 < ticks <= _MOST_TICKS and any(feeds)):
        return ""
    typical = typical_inputs(context)[key][0, : _MOST_TICKS // ticks + 1]
    us, x0 = subdivided(typical, ticks, False), copied(context, key, member.x0[0])
    ts = np.minimum(grid.t0 + grid.dt / ticks * np.arange(len(us)), grid.t1)
    shares = _unseen(run_module(context, key, 0, ts, x0, us)[0], ticks) * feeds
    return (
        f"{percent(shares.max())} of the variation of the output "
        f"{member.outputs[shares.argmax()]!r} of module {member.name(0)} lies between the "
        "samples, unseen by the others."
    ) * bool(shares.max() > context.case.tolerance)


def _unseen(values: np.ndarray, every: int) -> np.ndarray:
    """The area beyond the samples on either side, as a share of that about the mean."""
    samples = values[::every]
    between = values[: every * (len(samples) - 1)].reshape(len(samples) - 1, every, -1)
    low, high = np.sort([samples[:-1], samples[1:]], axis=0)[:, :, None]
    beyond = np.abs(between - between.clip(low, high)).sum((0, 1))
    varies = np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(0)  # by more than round-off
    return ratio(beyond, np.abs(values - values.mean(0)).sum(0)) * varies
