"""The coupled solve, on the case's grid and on finer ones."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

import twt
from twt.internal import HostProblem, March

from .._context import CheckContext, cached
from .runs import copied, run_module
from .sources import with_true_integrals

Waveforms = dict[str, np.ndarray]

# Plain sweeps stand in for a solve that fails, up to some steps past the failure.
_SWEEPS, _STEPS_PAST = 2, 64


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
    system = case.system if history else with_true_integrals(context, case.system, refinement)
    if context.on_the_host:
        problem = HostProblem(with_copied_states(context, system), grid, case.operator, **options)
        march = March(problem, history=history, stride=refinement)
        found, failure = march.solve(throw=False, progress=False), march.failure
    else:
        options |= {"throw": False, "history": history, "save_every": refinement}
        found = twt.solve(system, grid, case.operator, **options)
        failure = twt.RESULTS[found.result]
    ys = {key: np.asarray(y, float) for key, y in modules.by_type(found.ys).items()}
    return Solved(solution=found, ys=ys, failure=failure)


def with_copied_states(context: CheckContext, system: twt.System) -> twt.System:
    """So that a box which overwrites its state does not spoil the case."""
    host, modules = context.host, context.modules
    x0 = modules.by_type(system.x0) | {
        key: each.as_given([copied(context, key, x) for x in each.x0])
        for key, each in host.members.items()
        if key not in host.learned
    }
    return dataclasses.replace(system, x0=modules.as_given(x0))


@cached
def solved(context: CheckContext) -> Solved:
    return solve(context)


@cached
def typical_inputs(context: CheckContext) -> Waveforms:
    """Each module's inputs from the grid's start: those of the solve, or like them if it fails."""
    host = context.host
    try:
        if not solved(context).failure:
            return host.inputs(solved(context).ys)
        ys = solved(context).ys
    except Exception as error:
        partial = getattr(error, "partial", None)
        ys = {} if partial is None else context.modules.by_type(partial.ys)
    reached = min((np.isfinite(y).all((0, 2)).cumprod().sum() for y in ys.values()), default=0)
    # What made the solve fail may be the first motion, so the probes must see beyond it.
    held = np.minimum(np.arange(min(len(host.ts), reached + _STEPS_PAST)), max(reached - 1, 0))
    start = ys if reached else {key: each.y0[:, None] for key, each in host.members.items()}
    return _after_a_few_sweeps(context, {key: y[:, held] for key, y in start.items()})


def _after_a_few_sweeps(context: CheckContext, ys: Waveforms) -> Waveforms:
    host = context.host
    ts = host.ts[: next(iter(ys.values())).shape[1]]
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
