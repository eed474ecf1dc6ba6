"""The coupled solve, on the case's grid and on finer ones."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

import twt
from twt.internal import EvenMarch, Member, Runner, conclude, host_problem, with_tolerance

from ..context import CheckContext, cached, remedies
from ..norms import channel_norm, ratio, variation
from .runs import copied, run_module
from .sources import with_true_integrals

Waveforms = dict[str, np.ndarray]
_Changes = Callable[[dict[str, Member]], dict[str, Member]]  # to the members of a problem

# Plain sweeps stand in for a solve that fails, up to some steps past the failure.
_SWEEPS, _STEPS_PAST = 2, 64
NEGLIGIBLE = 1 / 30  # of the tolerance: changes that no slow convergence adds up to it
TIGHTER = 0.1  # the reference's `rtol`, as a share of the case's
_TIGHTEST = 1e-10
_INNER, _TIGHTEST_INNER = 0.01, 1e-13  # the same for the tolerance of a module's own solver


class Solved(NamedTuple):
    solution: twt.Solution
    ys: Waveforms
    failure: str  # the cause and the remedy, if it failed


def _solve(
    context: CheckContext,
    system: twt.System,
    grid: twt.Grid,
    rtol: float | None,
    stride: int = 1,
    members: _Changes | None = None,
    history: bool = False,
    window: int | None = None,
) -> Solved:
    case, modules = context.case, context.modules
    solver: Any = context.solver if rtol is None else dataclasses.replace(context.solver, rtol=rtol)
    options: dict[str, Any] = {"solver": solver, "window": window or _window(context, grid)}
    if context.on_the_host or members:
        options["solver"] = solver if context.on_the_host else None
        problem = host_problem(with_copied_states(context, system), grid, case.operator, **options)
        problem = problem.with_members(members(problem.members)) if members else problem
        march = EvenMarch(problem, runner := Runner(None), history=history, stride=stride)
        found, failure = (ended := conclude(march, runner)).solution, ended.failure
    else:
        options |= {"throw": False, "history": history, "save_every": stride}
        found = twt.solve(system, grid, case.operator, **options)
        failure = remedies(context).message(found.result)
    ys = {key: np.asarray(y, float) for key, y in modules.by_type(found.ys).items()}
    return Solved(solution=found, ys=ys, failure=failure)


def _window(context: CheckContext, grid: twt.Grid) -> int | None:
    """As long in time as the case's, so that a finer grid takes no more runs."""
    host, refinement = context.host, context.grid.dt / grid.dt
    if not context.on_the_host or refinement < 1.5 or host.window_is_fixed or host.window_adapts:
        return context.case.window
    return math.ceil(refinement * host.window)


def solve_variant(
    context: CheckContext,
    system: twt.System,
    grid: twt.Grid,
    stride: int = 1,
    members: _Changes | None = None,
    tightened: bool = True,
) -> Solved:
    """A solve for the reference, with tighter tolerances as far as the boxes allow them."""
    if tightened and with_less_inner_error(context):
        system = _tightened(context, system)
    found = None
    for rtol in (reference_rtol(context), None):
        try:
            found = _solve(context, system, grid, rtol, stride, members)
        except twt.StepRejected as error:
            return Solved(solution=cast(Any, None), ys={}, failure=str(error))
        if not found.failure or rtol is None:
            break
        context.evidence[reference_rtol] = None
    return cast(Solved, found)


def _tightened(context: CheckContext, system: twt.System) -> twt.System:
    members = context.modules.by_type(system.dynamics)
    for key, tolerance in inner_tolerances(context).items():
        members[key] = with_tolerance(members[key], _INNER * tolerance)
    return dataclasses.replace(system, dynamics=context.modules.as_given(members))


def inner_tolerances(context: CheckContext) -> dict[str, float]:
    """By type, the tolerance of each module's own solver, where it can be set."""
    found = {key: each.tolerance for key, each in context.host.members.items()}
    return {key: each for key, each in found.items() if each and _INNER * each >= _TIGHTEST_INNER}


@cached
def with_less_inner_error(context: CheckContext) -> Waveforms | None:
    """The case's solve with those tolerances tightened, if that works and changes anything."""
    if not inner_tolerances(context):
        return None
    try:
        found = _solve(context, _tightened(context, context.system), context.grid, None)
    except twt.StepRejected:
        return None
    ignored = all(np.array_equal(y, solved(context).ys[key]) for key, y in found.ys.items())
    return None if found.failure or ignored else found.ys


@cached
def refined(context: CheckContext, refinement: int) -> Solved:
    """The solve for the reference with `refinement` times the steps, at the case's sample times."""
    system, grid = with_true_integrals(context, context.system, refinement), context.grid
    finer = twt.Grid(grid.t1, refinement * grid.steps, grid.t0)
    return solve_variant(context, system, finer, refinement)


def reference_rtol(context: CheckContext) -> float | None:
    """The solver's tolerance is relative to an output's size, and the case's to its variation.

    It is `None` where the case's own serves, also once a tighter one has failed.
    """
    if not context.modules.has_boxes or reference_rtol in context.evidence:
        return None
    shares = [ratio(variation(y, 0.0), channel_norm(y)) for y in solved(context).ys.values()]
    least = min(np.min(each, where=each > 0, initial=1) for each in shares)
    needed = min(context.rtol, NEGLIGIBLE * context.case.tolerance * least)
    return min(context.rtol, max(_TIGHTEST, TIGHTER * float(needed)))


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
    return _solve(context, context.case.system, context.case.grid, None, history=True)


def solved_in_windows_of(context: CheckContext, steps: int) -> Solved:
    try:
        return _solve(context, context.case.system, context.case.grid, None, window=steps)
    except Exception as error:  # the iterates of a longer window may leave a box's domain
        return Solved(solution=cast(Any, None), ys={}, failure=repr(error))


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
    steps = host.stride * math.ceil((reached + _STEPS_PAST - 1) / host.stride)
    held = np.minimum(np.arange(min(len(host.ts), steps + 1)), max(reached - 1, 0))
    start = ys if reached else {key: y0[:, None] for key, y0 in host.y0.items()}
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
