"""The Jacobian of the sweep, in a few windows along the trajectory."""

from typing import Any

import jax
import numpy as np

import twt
from twt.internal import Sweep, SweepJacobian

from ..._finding import Skip
from ..context import CheckContext, cached, has_fixed_window, window_steps
from ..probes.windows import PROBE_STEPS
from ..programs import jit_unoptimised
from ..reference.solution import reference_solution
from .replay import at_fixed_point, recall
from .solves import outputs, solution

_WINDOWS = 6  # sampled, besides the one that failed
_MOST_UNKNOWNS = 200_000  # in a window
_LONG = 64  # steps; finding causality takes a product for each


@jit_unoptimised
def _encode(sweep: Sweep, ys: Any) -> Any:
    return sweep.encode(ys)


@cached
def sampled_jacobians(
    context: CheckContext, steps: int, unknowns: int
) -> dict[float, SweepJacobian]:
    """By start time: at the fixed point of a learned operator, and otherwise on the reference.

    Beyond the usual few, it takes as many windows as have `unknowns` in all.
    """
    if context.learned and solution(context).successful:
        windows = [(w.ts, w.x0, w.given) for w in at_fixed_point(context) if len(w.ts) > steps]
        along = outputs(context)
    else:
        exact, windows = reference_solution(context), []
        along = exact.ys
        for start in range(0, len(exact.ts) - steps, steps):
            span = slice(start, start + steps + 1)
            x0 = {key: xs[:, start] for key, xs in exact.xs.items()}
            windows.append((exact.ts[span], x0, {key: y[:, span] for key, y in exact.ys.items()}))
    if not windows:
        raise Skip("The reference ends within the first window.")
    if (size := sum(y.size for y in windows[0][2].values())) > _MOST_UNKNOWNS:
        raise Skip(f"A window has over {_MOST_UNKNOWNS:,} unknowns. Call twt.spectrum yourself.")
    failed = max(0, int(solution(context).stats["failed_window"])) * window_steps(context) // steps
    chosen = {
        *np.linspace(0, len(windows) - 1, max(_WINDOWS, unknowns // size)).astype(int),
        min(failed, len(windows) - 1),
    }
    found = {}
    for index in sorted(chosen):
        ts, x0, ys = jax.tree.map(lambda a: a.astype(context.modules.dtype), windows[index])
        past = recall(context, along, index * (len(ts) - 1), len(ts))
        sweep = Sweep(system=context.system, operators=context.operators, ts=ts).over(ts, x0, past)
        found[float(ts[0])] = SweepJacobian(sweep, _encode(sweep, ys), jit_unoptimised)
    return found


@cached
def spectra(context: CheckContext, unknowns: int = 0) -> dict[float, twt.Spectrum]:
    """By start time. A causal operator has the same ρ at any window length, so short ones serve."""

    def measure(steps: int) -> dict[float, twt.Spectrum]:
        return {
            t: each.spectrum() for t, each in sampled_jacobians(context, steps, unknowns).items()
        }

    steps = window_steps(context)
    if steps > _LONG and not any(has_fixed_window(context, key) for key in context.operators):
        short = measure(PROBE_STEPS)
        if all(each.causal for each in short.values()):
            return short
    return measure(steps)
