"""The case's own solve, and variations on it."""

from typing import Any

import equinox as eqx

import twt

from ..._finding import Skip
from ..context import CheckContext, cached, is_latent, window_steps
from ..programs import jit_as_users_do, jit_unoptimised
from ..reference.equations import Waveforms
from ..reference.horizon import distance


@jit_as_users_do
def _own_solve(system: twt.System, grid: twt.Grid, operator: Any, options: Any) -> twt.Solution:
    return twt.solve(system, grid, operator, throw=False, history=True, **options)


def _arguments(context: CheckContext, system: twt.System) -> tuple:
    options = {"solver": context.case.solver, "window": context.case.window}
    return system, context.grid, context.modules.as_given(context.operators), options


@cached
def prepare_solve(context: CheckContext) -> None:
    _own_solve.prepare(*_arguments(context, context.system))


def solve_case(context: CheckContext, system: twt.System) -> twt.Solution:
    """Solve as the user would. Every call runs the one compiled program."""
    return _own_solve(*_arguments(context, system))


@cached
def solution(context: CheckContext) -> twt.Solution:
    return solve_case(context, context.system)


def outputs(context: CheckContext) -> Waveforms:
    """The fixed point, for a check that needs one."""
    if not solution(context).successful:
        raise Skip("The solve did not converge. The check `converges` says why.")
    return context.modules.by_type(solution(context).ys)


def _solve(system: twt.System, grid: twt.Grid, operator: Any, solver: Any, window: Any) -> Any:
    found = twt.solve(system, grid, operator, solver=solver, window=window, throw=False)
    return found.ys, found.successful


def solve_with(
    context: CheckContext,
    operators: dict[str, Any],
    grid: twt.Grid,
    window: int | None,
    solver: Any,
) -> Waveforms | None:
    """The outputs of another solve of the same system, or `None` if it fails."""
    operator = context.modules.as_given(operators)
    arguments = context.system, grid, operator, solver, window
    try:
        ys, successful = jit_unoptimised(_solve)(*arguments)
    except twt.SolveError:
        eqx.filter_eval_shape(_solve, *arguments)  # raises again, unless it came from the run
        return None  # a black box gave up on an iterate that the case's own solve never meets
    return context.modules.by_type(ys) if successful else None


@cached
def halving_change(context: CheckContext) -> float | None:
    """How far halving the step moves the solution, which estimates its discretisation error."""
    grid = twt.Grid(context.grid.t1, 2 * context.grid.steps, context.grid.t0)
    latent = [key for key in context.operators if is_latent(context, key)]
    if any(context.operators[key].window for key in latent):
        raise Skip("The operator serves one grid only, so its discretisation error is unknown.")
    window = grid.steps if latent else window_steps(context)
    finer = solve_with(context, context.operators, grid, window, context.solver)
    if finer is None:
        return None
    return distance(context, outputs(context), {key: y[:, ::2] for key, y in finer.items()})
