"""What is lost between a module's own steps and the grid's, at every step size alike."""

import numpy as np

import twt
from twt.internal import fitting_grid, subdivided, whole_steps

from .._context import CheckContext, cached
from .._norms import percent, ratio
from .runs import copied, run_module
from .solves import typical_inputs
from .steps import is_sampled, own_steps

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
        feeds = [bool(host.coupling.readers(key, n)) for n in range(len(member.outputs))]
        if 1 < (ticks := whole_steps(grid.dt, step)) <= _MOST_TICKS and any(feeds):
            typical = typical_inputs(context)[key][0, : _MOST_TICKS // ticks + 1]
            us, x0 = subdivided(typical, ticks, False), copied(context, key, member.x0[0])
            ys, _ = run_module(context, key, 0, grid.t0 + step * np.arange(len(us)), x0, us)
            if (shares := _unseen(ys, ticks) * feeds).max() > context.case.tolerance:
                finest = twt.Grid(grid.t1, ticks * grid.steps, grid.t0)
                return (
                    f"{percent(shares.max())} of the variation of the output "
                    f"{member.outputs[shares.argmax()]!r} of module {name} lies between the "
                    f"samples, unseen by the others. Use up to {fitting_grid(finest, step)}."
                )
    return ""


def _unseen(values: np.ndarray, every: int) -> np.ndarray:
    """The area beyond the samples on either side, as a share of that about the mean."""
    samples = values[::every]
    between = values[: every * (len(samples) - 1)].reshape(len(samples) - 1, every, -1)
    low, high = np.sort([samples[:-1], samples[1:]], axis=0)[:, :, None]
    beyond = np.abs(between - between.clip(low, high)).sum((0, 1))
    varies = np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(0)  # by more than round-off
    return ratio(beyond, np.abs(values - values.mean(0)).sum(0)) * varies
