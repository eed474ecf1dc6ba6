"""`solve` with a `tolerance`."""

import contextlib
import numbers
from typing import Any

import equinox as eqx
import numpy as np

from .._base.limits import check_values
from .._base.trees import replaced
from .._core.basis import Samples
from .._core.solvers.anderson import Anderson
from .._cosim.adaptive.even import EvenPasses
from .._cosim.adaptive.passes import AdaptivePasses, Passes, Result, to_tolerance
from .._cosim.bar import progress_bar
from .._cosim.problem import HostProblem
from .._cosim.running.jobs import Runner
from .._model.box import BlackBox
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.solution import RESULTS, Solution
from .host import ANDERSON_MEMORY, on_the_host
from .plan import Plan, is_transformed

_TIGHTEST = 1e-10  # below it, round-off is mistaken for the error of a step


def check_tolerance(plan: Plan, tolerance: Any, **chosen: Any) -> float:
    """`chosen` holds the options of a solve that twt then chooses itself."""
    is_number = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool)
    if not is_number or not _TIGHTEST <= float(tolerance) < 1:
        raise ValueError(
            f"`tolerance` is a relative error, at least {_TIGHTEST:g} and below 1, got "
            f"{tolerance!r:.80}."
        )
    if is_transformed(plan.system, plan.given):
        raise TypeError(
            "A solve with a `tolerance` chooses its steps as it goes, so it cannot run under "
            "jax.jit, jax.grad or jax.vmap. Leave `tolerance` out there."
        )
    if given := [
        name for name, value in chosen.items() if value is not None and value is not False
    ]:
        raise ValueError(
            f"With a `tolerance`, twt chooses the windows and how to iterate them. Leave out "
            f"`{given[0]}`."
        )
    operators = plan.given.values()
    if plan.learned or any(
        o.learned or o.window or not isinstance(o.basis, Samples) for o in operators
    ):
        raise ValueError(
            "A surrogate, or an operator with a window or a basis of its own, works at one step "
            "only, so no `tolerance` can be met by refining it. Leave `tolerance` out, and measure "
            "its error with twt_verify.verify."
        )
    return float(tolerance)


def solve_to_tolerance(
    plan: Plan,
    tolerance: float,
    stride: int,
    runner: Runner,
    throw: bool,
    progress: bool | None,
    longest_step: float | None = None,
) -> Solution:
    modules, grid = Modules(plan.system), plan.grid
    given = modules.by_type(plan.system.dynamics)
    boxes = {
        box: box._for_tolerance(tolerance) for box in given.values() if isinstance(box, BlackBox)
    }
    members = {
        key: boxes[each] if isinstance(each, BlackBox) else each for key, each in given.items()
    }
    plan = plan._replace(system=replaced(plan.system, dynamics=modules.as_given(members)))
    problem = on_the_host(plan, None, None, steps_must_fit=False)
    check_values(sum(y.size for y in problem.y0.values()), grid.steps, stride, 1)
    about_the_mean = not modules.is_an_ode  # as `verify` measures it
    ts = problem.ts[::stride]

    def on_grid(finer: Grid, rtol: float) -> HostProblem:
        return on_the_host(
            plan._replace(grid=finer), Anderson(rtol=rtol, memory=ANDERSON_MEMORY), None
        )

    with problem.session(), progress_bar(grid, progress) as report:

        def at(time: float) -> None:
            report((time - grid.t0) / grid.dt, runner.runs)

        passes: Passes
        if all(member.varies_its_step for member in problem.members.values()):
            passes = AdaptivePasses(
                problem, ts, tolerance, about_the_mean, runner, at, longest_step
            )
        else:
            passes = EvenPasses(problem, on_grid, stride, tolerance, runner)
        try:
            result, error = to_tolerance(passes, problem.members, runner, tolerance, about_the_mean)
        except BaseException as raised:
            if passes.latest is not None:
                with contextlib.suppress(AttributeError):  # an exception may be frozen
                    raised.partial = _solution(problem, ts, passes, passes.latest, runner)  # pyright: ignore
            raise
    if result.stopped and throw:
        raised = eqx.EquinoxRuntimeError(
            f"{result.stopped.message} The error's `.partial` holds what was reached. Pass "
            "throw=False to get the failure in `result`."
        )
        raised.partial = _solution(problem, ts, passes, result, runner, error, True)  # pyright: ignore
        raise raised
    return _solution(problem, ts, passes, result, runner, error)


def _solution(
    problem: HostProblem,
    ts: np.ndarray,
    passes: Passes,
    result: Result,
    runner: Runner,
    error: float | None = None,
    is_partial: bool = False,
) -> Solution:
    modules, kept = Modules(problem.system), len(ts)
    if is_partial or error is None:
        kept = min(int(np.isfinite(y).all((1, 2)).cumprod().sum()) for y in result.ys.values())
    counts = {name: passes.counts[name] for name in ("iterations", "sweeps", "windows", "rejected")}
    is_cut_short = result.stopped and result.reached < problem.grid.t1
    counts |= {"failed_window": counts["windows"] if is_cut_short else -1, "runs": runner.runs}
    fields: dict[str, Any] = {
        "ts": ts[:kept],
        "ys": modules.as_given({key: y[:kept].swapaxes(0, 1) for key, y in result.ys.items()}),
        "x1": modules.as_given(result.x1),
        "result": result.stopped.result if result.stopped else RESULTS.successful,
        "residual": np.float64(result.residual),
        "stats": {name: np.int64(count) for name, count in counts.items()},
        "error": np.float64(np.nan if error is None else error),
    }
    return Solution(**fields, work=runner.work(), _output_names=modules.output_names)
