"""The coupled solve, on the case's grid and on finer ones."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

import twt
from twt.internal import HostProblem, March

from .._context import CheckContext, cached
from .runs import copied, run_module

Waveforms = dict[str, np.ndarray]

_SWEEPS = 2  # that stand in for a solve which fails at once: every module then has a moving input
_FALLBACK_STEPS = 32
_ENOUGH_SAMPLES = 16  # of a solve that failed, to probe the modules with


class Solved(NamedTuple):
    solution: twt.Solution
    ys: Waveforms
    failure: str  # the cause and the remedy, if it failed


def solve(context: CheckContext, refinement: int = 1, rtol: float | None = None) -> Solved:
    """The solve with `refinement` times the steps, at the case's sample times."""
    case, modules = context.case, context.modules
    grid = twt.Grid(case.grid.t1, refinement * case.grid.steps, case.grid.t0)
    solver: Any = context.solver if rtol is None else dataclasses.replace(context.solver, rtol=rtol)
    options: dict[str, Any] = {"solver": solver, "window": case.window}
    history = refinement == 1
    if modules.has_boxes:
        members = context.host.members
        x0 = {
            k: each.as_given([copied(context, k, x) for x in each.x0])
            for k, each in members.items()
        }
        system = dataclasses.replace(case.system, x0=modules.as_given(x0))
        problem = HostProblem(system, grid, case.operator, **options)
        march = March(problem, history=history, stride=refinement)
        found, failure = march.solve(throw=False, progress=False), march.failure
    else:
        options |= {"throw": False, "history": history, "save_every": refinement}
        found = twt.solve(case.system, grid, case.operator, **options)
        failure = twt.RESULTS[found.result]
    ys = {key: np.asarray(y, float) for key, y in modules.by_type(found.ys).items()}
    return Solved(solution=found, ys=ys, failure=failure)


@cached
def solved(context: CheckContext) -> Solved:
    return solve(context)


@cached
def typical_inputs(context: CheckContext) -> Waveforms:
    """Each module's inputs from the grid's start: those of the solve, as far as it came."""
    try:
        ys = solved(context).ys
    except Exception as error:
        partial = getattr(error, "partial", None)
        ys = {} if partial is None else context.modules.by_type(partial.ys)
    finite = [np.isfinite(y).all((0, 2)).cumprod().sum() for y in ys.values()]
    if (samples := min(finite, default=0)) >= min(_ENOUGH_SAMPLES, len(context.host.ts)):
        return context.host.inputs({key: y[:, :samples] for key, y in ys.items()})
    return _after_a_few_sweeps(context)


def _after_a_few_sweeps(context: CheckContext) -> Waveforms:
    host = context.host
    ts = host.ts[: _FALLBACK_STEPS + 1]
    ys = {key: each.y0[:, None].repeat(len(ts), 1) for key, each in host.members.items()}
    for _ in range(_SWEEPS):
        for key, us in host.inputs(ys).items():
            member = host.members[key]
            for module in np.flatnonzero(np.isfinite(us).all((1, 2))).tolist():
                try:
                    y, _ = run_module(
                        context,
                        key,
                        module,
                        ts,
                        copied(context, key, member.x0[module]),
                        us[module],
                    )
                except Exception:  # that module's own probes meet the error again, and name it
                    continue
                ys[key][module] = np.where(np.isfinite(y), y, ys[key][module])
    return host.inputs(ys)
