"""A solve that is run from Python."""

from typing import Any

from .._base.limits import check_values
from .._core.solvers.newton import Newton
from .._cosim.coupling.function import closes_over_tracers
from .._cosim.march import March
from .._cosim.problem import HostProblem
from .._cosim.running.jobs import Runner
from .._model.dynamics import Dynamics
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.solution import Solution
from .._model.system import System
from .guided import GuidedSolve
from .stand_ins import stand_in_operators
from .transformed import is_transformed


def runs_on_the_host(system: System, grid: Grid, operator: Any, solver: Any) -> bool:
    """Whether a box must be run. If surrogates replace all, whether no derivative is needed."""
    if not Modules(system).has_boxes:
        return False
    members = Modules(system).by_type(system.dynamics)
    learned = stand_in_operators(system, grid, operator)
    if not all(key in learned or isinstance(each, Dynamics) for key, each in members.items()):
        return True
    return not (
        isinstance(solver, Newton)
        or is_transformed(system, operator)
        or closes_over_tracers(system)
    )


def solve_on_the_host(
    system: System,
    grid: Grid,
    operator: Any,
    runner: Runner,
    *,
    solver: Any,
    window: int | None,
    guess: Any,
    guide: Any,
    throw: bool,
    history: bool,
    stride: int,
    progress: bool | None,
) -> Solution:
    problem = HostProblem(system, grid, operator, solver=solver, window=window)
    check_values(sum(y.size for y in problem.y0.values()), grid.steps, stride, problem.window)
    with problem.session():
        if guide is not None:
            guided = GuidedSolve(problem, system, operator, guide, runner)
            if (solution := guided.solve(guess, stride, history, progress)) is not None:
                return solution
            guess = guess if guided.guess is None else guided.guess
        march = March(problem, guess=guess, history=history, stride=stride, runner=runner)
        return march.solve(throw=throw, progress=progress)
