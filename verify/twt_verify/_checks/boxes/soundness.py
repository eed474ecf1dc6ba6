"""Whether a module gives one clean answer at all."""

import math

import numpy as np

import twt

from ..._evidence.boxes.probe import Probe
from ..._evidence.boxes.repeats import repeats, roughness
from ..._evidence.boxes.solves import solved
from ..._evidence.context import CheckContext
from ..._evidence.norms import percent
from ..._finding import Measurement, Skip
from ..limits import SAFETY
from ..soundness import random_source
from .per_module import for_each_module

_NEARBY = 1e-4  # of an input's range: so near that curvature is below any usual tolerance


@for_each_module
def finite(probe: Probe) -> Measurement:
    bad = ~np.isfinite(probe.run_from(probe.x0, 0, probe.us)[0])
    if not bad.any():
        return Measurement(0, 0)
    sample, output = np.argwhere(bad)[0]
    message = (
        f"Its output {probe.member.outputs[output]!r} is NaN or infinite from "
        f"t = {probe.ts[sample]:.4g}."
    )
    return Measurement(int(bad.sum()), 0, message)


def _harmless(probe: Probe) -> float:
    """A scatter of the outputs that cannot keep the solver from its tolerance."""
    return probe.context.rtol / SAFETY


def repeatable(context: CheckContext) -> Measurement:
    return random_source(context) or _repeatable(context)


@for_each_module
def _repeatable(probe: Probe) -> Measurement:
    noise = repeats(probe.context, probe.key, probe.module).noise
    message = f"Two equal runs differ by noise of {noise:.1e} of an output's size."
    return Measurement(noise, _harmless(probe), message)


@for_each_module
def rollback(probe: Probe) -> Measurement:
    """A black box that is run again from an earlier state gives the same answer again."""
    found, limit = repeats(probe.context, probe.key, probe.module), _harmless(probe)
    if found.noise > limit:
        raise Skip("Noise hides whether it rolls back.")
    if found.drift > limit:
        message = (
            f"A second run from the same state differs by {percent(found.drift)} of an output's "
            "size, so it keeps something between runs that its state does not hold. Put that into "
            "the state, or set `resumable` to False and start afresh in each run."
        )
        return Measurement(found.drift, limit, message)
    message = (
        "It overwrites the `x0` that it is given, so a second run from it differs by "
        f"{percent(found.overwritten)} of an output's size. Copy `x0` at the start of `run`."
    )
    return Measurement(max(found.drift, found.overwritten), limit, message)


@for_each_module
def precision(probe: Probe) -> Measurement:
    # Alone, an unstable module may blow up under inputs that are slightly off.
    noises, context = np.nan_to_num(roughness(probe, _NEARBY), posinf=0), probe.context
    try:
        stalled = solved(context).solution.result == twt.RESULTS.stalled
    except Exception:  # which `converges` reports
        stalled = False
    message = (
        f"Its output {probe.member.outputs[noises.argmax()]!r} scatters by {noises.max():.1e} of "
        "its size between almost equal inputs, and the solve stalls. Tighten its own tolerance."
    )
    return Measurement(noises.max(), context.rtol if stalled else math.inf, message)
