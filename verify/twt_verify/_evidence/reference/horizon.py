"""How far the system can be predicted, and errors up to there."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..context import CheckContext, cached
from ..norms import channel_scale, peak, ratio, worst_channel_error
from .equations import Waveforms
from .solution import ReferenceSolution, reference_from, reference_solution, truncate

_PERTURBATION = 1e-7  # far above the reference's error, and still linear after much growth
_EARLY = 0.1  # of the horizon: long enough for a system at rest to start moving
_CHAOTIC = 1e3  # growth of a perturbation beyond which an error is the system's, not the solve's
_PREDICTABLE = 1e2  # growth up to which such a system is compared


class Horizon(NamedTuple):
    """The samples on which trajectories can be compared, and how a perturbation grows over them."""

    samples: int
    growth: float
    remark: str


def perturbed_reference(context: CheckContext, rng: np.random.Generator) -> ReferenceSolution:
    exact = reference_solution(context)
    # Each state moves towards one that it visits, which keeps it in the field's domain.
    x0 = {}
    for key, xs in exact.xs.items():
        toward = np.sign(xs.mean(1) - xs[:, 0]) * rng.uniform(0.5, 1, xs[:, 0].shape)
        # In proportion to the early states, so that a solution that only grows is not chaotic.
        early = peak(xs[:, : 1 + math.ceil(_EARLY * len(exact.ts))])
        x0[key] = xs[:, 0] + _PERTURBATION * np.where(early > 0, early, peak(xs)) * toward
    return reference_from(context, x0)


@cached
def horizon(context: CheckContext) -> Horizon:
    exact, perturbed_run = reference_solution(context), perturbed_reference(context, context.rng())
    samples = min(len(exact.ts), len(perturbed_run.ts))
    growth = np.zeros(samples)
    for a, b in zip(
        *(truncate(samples, each.ys).values() for each in (exact, perturbed_run)), strict=True
    ):
        apart, whole = (((y / channel_scale(a)) ** 2).sum(0).cumsum(0) ** 0.5 for y in (a - b, a))
        growth = np.maximum(
            growth,
            ratio(apart, whole[-1] * np.linspace(0, 1, samples + 1)[1:, None] ** 0.5).max(1)
            / _PERTURBATION,
        )
    initial = max(1.0, growth[:2].max(initial=0))  # as of an output that is a small difference
    if growth.max(initial=0) > _CHAOTIC * initial:
        samples = max(2, int(np.argmax(growth > _PREDICTABLE * initial)))
        why = f"a perturbation of x0 later grows by a factor of {growth.max():.0e}"
    else:
        samples, why = len(exact.ts), "the reference ends there"
    remark = f"Compared up to t = {exact.ts[samples - 1]:.4g}, since {why}."
    return Horizon(
        samples=samples,
        growth=max(1.0, growth[:samples].max(initial=0)),
        remark=remark * (samples <= context.grid.steps),
    )


def distance(context: CheckContext, ys: Waveforms, reference: Waveforms) -> float:
    """The relative error of `ys`, as far as both go and the system is predictable."""
    lengths = [leaf.shape[1] for leaf in jax.tree.leaves((ys, reference))]
    return worst_channel_error(*truncate(min(horizon(context).samples, *lengths), (ys, reference)))


def distance_or_nan(
    context: CheckContext, ys: Waveforms | None, reference: Waveforms | None
) -> float:
    return math.nan if ys is None or reference is None else distance(context, ys, reference)
