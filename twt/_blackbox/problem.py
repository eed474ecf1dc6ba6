import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._arguments import check_count
from .._arrays import cast
from .._grid import Grid, check_resolution
from .._group import ModuleGroup
from .._modules import Modules
from .._operators.choice import operators_by_type
from .._solvers.anderson import Anderson
from .._solvers.base import AbstractSolver, check_solver
from .._solvers.newton import Newton
from .._stand_ins import stand_in_operators, with_stand_ins
from .._system import System, check_system_and_grid
from .._tracing.equations import check_names
from .._trees import replaced
from .._widths import Widths, port_widths
from .._windows import window_steps
from .coupling import host_coupling
from .layout import Layout
from .members import Boxes, Equations, Member
from .transformed import refuse_transformations

_RTOL = 1e-6  # above the noise of an integrator at a usual tolerance
_ON_THE_GRID = 1e-6  # of a step: how near to a sample a jump counts as on it
_MEMORY = 20  # of Anderson: with 5, a long window takes a quarter more runs


class HostProblem:
    """The arguments that define a solve with black boxes, checked and with defaults filled in.

    Attributes:
        system: The system that is run, in which `learned` have replaced their types.
        learned: The surrogates that stand in for module types.
        jumps: The samples at which a window must end, since one cannot hold both sides of a jump.
    """

    def __init__(
        self,
        system: System,
        grid: Grid,
        operator: Any = None,
        *,
        solver: AbstractSolver | None = None,
        window: int | None = None,
    ) -> None:
        check_system_and_grid(system, grid)
        check_resolution(grid, np.float64)
        refuse_transformations(system, operator)
        self.learned, given = stand_in_operators(system, grid, operator), system
        with jax.enable_x64(True):
            system, operator = with_stand_ins(system, grid, operator)
        self.system, self.grid, self.ts = system, grid, _sample_times(grid)
        self.solver = _without_derivatives(check_solver(solver, Anderson(memory=_MEMORY)))
        operators = operators_by_type(system, grid, operator)
        self.members = _members(system, grid, operators)
        y0 = {key: member.y0 for key, member in self.members.items()}
        self.layout = Layout({key: y.shape for key, y in y0.items()})
        self.coupling = host_coupling(system, y0, grid.t0)
        for key, member in self.members.items():
            check_names(member.inputs, self.coupling.inputs[key], key, "inputs")

        self.resumable = all(member.resumable for member in self.members.values())
        self.window_is_fixed = any(operator.window for operator in operators.values())
        if window is None and not self.resumable and not self.window_is_fixed:
            window = grid.steps  # each run replays the past, so few windows are cheapest
        window = None if window is None else check_count(window, "window")
        self.window = window_steps(grid, operators, window)
        self.jumps = [] if self.window_is_fixed else self._jump_samples(given)

    def _jump_samples(self, given: System) -> list[int]:
        found, modules = set(), Modules(given).by_type(given.dynamics)
        if not all(getattr(each, "resumable", True) for each in modules.values()):
            return []  # a replay passes through every sample
        for key, member in self.members.items():
            if member.convention != "start" and (times := self.coupling.jumps(key)).size:
                positions = (times - self.grid.t0) / self.grid.dt
                on_grid = np.round(positions[abs(positions - np.round(positions)) < _ON_THE_GRID])
                # No window follows the last sample, to show what feedthrough gives after a jump.
                last = self.grid.steps - modules[key].feedthrough
                found |= {int(sample) for sample in on_grid if 0 < sample <= last}
        return sorted(found)

    def with_members(self, members: dict[str, Member]) -> "HostProblem":
        """The same problem, in which some types are run by other members with the same ports."""
        changed = copy.copy(self)
        changed.members = self.members | members
        changed.resumable = all(member.resumable for member in changed.members.values())
        return changed

    def inputs(self, ys: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The inputs that the outputs `ys` give, from the grid's start."""
        couple = self.coupling.over(self.ts[: next(iter(ys.values())).shape[1]])
        return couple(self.layout.pack(ys), list(ys))

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Surrounds all runs, so that the boxes' processes and folders are gone afterwards."""
        with contextlib.ExitStack() as stack:
            boxes = (each.box for each in self.members.values() if isinstance(each, Boxes))
            for box in dict.fromkeys(boxes):
                stack.enter_context(box._session())
            yield


def _sample_times(grid: Grid) -> np.ndarray:
    ts = grid.t0 + (grid.t1 - grid.t0) * np.arange(grid.steps + 1) / grid.steps
    ts[-1] = grid.t1
    return ts


def _without_derivatives(solver: AbstractSolver) -> AbstractSolver:
    if isinstance(solver, Newton):
        raise ValueError(
            "twt.Newton() needs derivatives, which a black box does not have. Leave `solver` out: "
            "the default is a quasi-Newton method, twt.Anderson()."
        )
    return replaced(solver, rtol=_RTOL) if solver.rtol is None else solver


def _members(system: System, grid: Grid, operators: dict[str, Any]) -> dict[str, Member]:
    modules = Modules(system)
    dynamics, x0, params = map(modules.by_type, (system.dynamics, system.x0, system.params))
    members: dict[str, Any] = {
        key: None if key in operators else Boxes(key, box, x0[key], params[key])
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
