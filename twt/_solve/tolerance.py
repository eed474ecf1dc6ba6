"""`solve` with a `tolerance`."""

import numbers
from typing import Any

from .._base.limits import check_values
from .._base.trees import replaced
from .._core.basis import Samples
from .._core.solvers.anderson import Anderson
from .._cosim.adaptive.even import EvenPasses
from .._cosim.adaptive.passes import AdaptivePasses, Passes
from .._cosim.adaptive.refinement import Refinement
from .._cosim.problem import HostProblem
from .._cosim.running.jobs import Runner
from .._model.box import BlackBox
from .._model.grid import Grid
from .._model.modules import Modules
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


def to_tolerance(
    plan: Plan, tolerance: float, stride: int, runner: Runner, longest_step: float | None = None
) -> Refinement:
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

    def passes() -> Passes:
        if all(member.varies_its_step for member in problem.members.values()):
            return AdaptivePasses(problem, ts, tolerance, about_the_mean, runner, longest_step)
        return EvenPasses(problem, on_grid, stride, tolerance, runner)

    return Refinement(problem, passes, runner, tolerance, about_the_mean)
