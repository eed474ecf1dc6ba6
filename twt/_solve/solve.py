from concurrent.futures import Executor
from typing import Any

from .._base.arguments import check_count
from .._base.limits import check_values
from .._core.adjoint import AbstractAdjoint, ImplicitAdjoint
from .._core.march import relax
from .._core.operators.base import AbstractOperator
from .._core.solvers.base import AbstractSolver
from .._cosim.conclusion import conclude
from .._cosim.even.march import EvenMarch
from .._cosim.running.jobs import Runner
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.solution import Solution
from .._model.system import System
from .guided import GuidedSolve
from .host import on_the_host
from .plan import Plan, given_operators
from .tolerance import check_tolerance, to_tolerance


def solve(
    system: System,
    grid: Grid,
    operator: AbstractOperator | dict[str, AbstractOperator] | None = None,
    *,
    solver: AbstractSolver | None = None,
    adjoint: AbstractAdjoint = ImplicitAdjoint(),
    window: int | None = None,
    guess: Any = None,
    throw: bool = True,
    history: bool = False,
    save_every: int = 1,
    executor: Executor | None = None,
    guide: AbstractOperator | dict[str, AbstractOperator] | None = None,
    progress: bool | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Find the waveforms on which all modules agree, `X = F(X)`.

    Args:
        system: The coupled system.
        grid: The sample times.
        operator: How a module turns inputs into outputs; one, or a dict by type, which may leave
            types out. The default for a `Dynamics` is `RK4()`. A black box needs none, and
            takes only a learned one, which then replaces it.
        solver: The default is `Anderson` with black boxes, `Newton()` with a learned operator or
            feedthrough, and otherwise `Picard()`. With black boxes `rtol` defaults to 1e-6.
        adjoint: How the solve is differentiated.
        window: Steps for each window. The default is the operator's own length, or else about 10.
            `grid.steps` solves for the whole trajectory at once, as the paper does. With black
            boxes, a window that does not converge is shortened.
        guess: Waveforms to start from, shaped like the outputs at every sample.
        throw: Whether a failed solve or derivative raises. Otherwise `result` reports the first
            and the second is NaN.
        history: Whether to record the residual of every iteration in `Solution.history`.
        save_every: Keep only `ts[::save_every]`, so that a long run fits in memory.
        executor: Runs the black boxes of a sweep in parallel, on threads, processes or a cluster.
        guide: A surrogate of the black boxes, or a dict by type. The answer is the boxes' own, for
            a few runs of each. A guide that does not help is dropped, with a warning.
        progress: Whether a solve with black boxes draws a bar. By default it does if it takes long
            and standard error is a terminal.
        tolerance: The relative error to reach over the whole horizon, as `verify` measures it.
            `grid` then only says where outputs are wanted: twt chooses each module's steps, locates
            jumps, and estimates `error`. It takes no `solver`, `window`, `guess` or `guide`, and
            cannot run under `jit` or `grad`.

    Returns:
        A `Solution`, with the outputs at every sample, the final states and the work done.

    Raises:
        SolveError: The solve failed, and `throw` is true. The message names the remedy. With black
            boxes, this error and any that a box raises hold the finished windows as `.partial`.

    Examples:
        Two rooms exchange heat, so their difference decays as `exp(−t)`:

        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> solution = twt.solve(system, twt.Grid(t1=1.0, steps=20))
        >>> print(f"{solution.ys[0, -1, 0]:.4f}")
        0.3679
    """
    plan = Plan.of(system, grid, operator)
    if not isinstance(adjoint, AbstractAdjoint):
        raise TypeError(
            f"`adjoint` must be an adjoint such as twt.ImplicitAdjoint(), got {adjoint!r:.80}."
        )
    runner, stride = Runner(executor), check_count(save_every, "save_every")
    if tolerance is not None:
        chosen = {"solver": solver, "window": window, "guess": guess, "guide": guide}
        tolerance = check_tolerance(plan, tolerance, history=history, **chosen)
        passes = to_tolerance(plan, tolerance, stride, runner)
        return conclude(passes, runner, throw=throw, progress=progress).solution
    guides = {} if guide is None else given_operators(system, guide, "guide")
    if plan.runs_in_jax(solver):  # no box is left whose runs a guide could save
        system, operators = plan.replaced()
        return relax(
            system,
            grid,
            Modules(system).as_given(operators),
            solver=solver,
            window=window,
            adjoint=adjoint,
            guess=guess,
            stride=stride,
            throw=throw,
            history=history,
        )

    host = on_the_host(plan, solver, window)
    check_values(sum(y.size for y in host.y0.values()), grid.steps, stride, host.window)
    with host.session():
        if guides:
            guided = GuidedSolve(host, plan, guides, runner)
            if (solution := guided.solve(guess, stride, history, progress)) is not None:
                return solution
            guess = guess if guided.guess is None else guided.guess
        march = EvenMarch(host, runner, guess=guess, history=history, stride=stride)
        return conclude(march, runner, throw=throw, progress=progress).solution
