"""Setting up the march in Python: each type as something that runs, and the solver's options."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.arguments import check_count
from .._base.arrays import cast
from .._base.trees import replaced
from .._core.operators.choice import operator_for
from .._core.solvers.anderson import Anderson
from .._core.solvers.base import AbstractSolver, check_solver
from .._core.solvers.newton import Newton
from .._core.solvers.picard import Picard
from .._core.windows import window_steps
from .._cosim.coupling.choice import host_coupling
from .._cosim.iteration.mixers import AndersonMixer, Map, Mixer, Relaxation, Rows
from .._cosim.problem import HostProblem
from .._cosim.running.boxes import Boxes
from .._cosim.running.members import Member
from .._model.dynamics import Dynamics
from .._model.grid import Grid, check_resolution
from .._model.group import ModuleGroup
from .._model.modules import Modules
from .._model.system import System, aligned_with
from .._model.widths import Widths, port_widths
from .equations import Equations
from .plan import Plan

_RTOL = 1e-6  # above the noise of an integrator at a usual tolerance
ANDERSON_MEMORY = 20  # with 5, a long window takes a quarter more runs


def host_problem(
    system: System,
    grid: Grid,
    operator: Any = None,
    *,
    solver: AbstractSolver | None = None,
    window: int | None = None,
) -> HostProblem:
    """The arguments of a solve, for the march in Python even if no module needs it."""
    return on_the_host(Plan.of(system, grid, operator), solver, window)


def on_the_host(
    plan: Plan, solver: AbstractSolver | None, window: int | None, *, steps_must_fit: bool = True
) -> HostProblem:
    grid, modules = plan.grid, Modules(plan.system)
    check_resolution(grid, np.float64)
    with jax.enable_x64(True):
        system, given = plan.replaced()
    solver = _without_derivatives(check_solver(solver, Anderson(memory=ANDERSON_MEMORY)))
    operators = {
        key: operator_for(each, given[key])
        for key, each in modules.by_type(system.dynamics).items()
        if isinstance(each, Dynamics)
    }
    system = aligned_with(system, grid)
    window = None if window is None else check_count(window, "window")
    return HostProblem(
        system,
        grid,
        _members(system, grid, operators),
        originals=modules.by_type(plan.system.dynamics),
        learned=plan.learned,
        solver=solver,
        new_mixer=_mixer_for(solver),
        window=window_steps(grid, operators, window),
        window_is_given=window is not None,
        window_is_fixed=any(operator.window for operator in operators.values()),
        steps_must_fit=steps_must_fit,
    )


def _without_derivatives(solver: AbstractSolver) -> AbstractSolver:
    if isinstance(solver, Newton):
        raise ValueError(
            "twt.Newton() needs derivatives, which a black box does not have. Leave `solver` out: "
            "the default is a quasi-Newton method, twt.Anderson()."
        )
    return replaced(solver, rtol=_RTOL) if solver.rtol is None else solver


def _mixer_for(solver: AbstractSolver) -> Callable[[], Mixer]:
    if type(solver) is Anderson:
        return functools.partial(AndersonMixer, solver.memory)
    if type(solver) is Picard:
        return functools.partial(Relaxation, solver.damping)
    return functools.partial(_OwnSolver, solver)


class _OwnSolver:
    """A user's solver, which is written in JAX."""

    def __init__(self, solver: AbstractSolver) -> None:
        self._solver, self._state = solver, None
        self.uses_secants = isinstance(solver, Anderson)

    def step(self, fn: Map, x: Rows, fx: Rows) -> Rows:
        with jax.enable_x64(True):
            state = self._solver.init(x) if self._state is None else self._state
            found, self._state, *_ = self._solver.step(fn, x, fx, state)
        return [np.asarray(rows) for rows in found]


def _members(system: System, grid: Grid, operators: dict[str, Any]) -> dict[str, Member]:
    modules = Modules(system)
    dynamics, x0, params = map(modules.by_type, (system.dynamics, system.x0, system.params))
    members: dict[str, Any] = {
        key: None if key in operators else Boxes(key, box, x0[key], params[key], grid)
        for key, box in dynamics.items()
    }
    if not operators:
        return members

    def inputs_for(outputs: Widths) -> Widths:
        y0 = {
            key: member.y0 if member else np.ones((len(x0[key]), outputs[key]))
            for key, member in members.items()
        }
        return host_coupling(system, y0, grid.t0).inputs

    with jax.enable_x64(True):
        groups = {
            key: cast(ModuleGroup(dynamics=dynamics[key], x0=x0[key], params=params[key]), float)
            for key in operators
        }
        inputs = {key: len(group.dynamics.inputs or ()) for key, group in groups.items()}
        if any(group.dynamics.inputs is None for group in groups.values()):
            inputs, _ = port_widths(groups, inputs_for)
    for key, group in groups.items():
        members[key] = Equations(key, system, group, operators[key], inputs[key], grid)
    return members
