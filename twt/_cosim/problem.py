import contextlib
import copy
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._base.arguments import check_count
from .._base.arrays import cast
from .._base.trees import replaced
from .._core.equations import check_names
from .._core.operators.choice import operators_by_type
from .._core.solvers.anderson import Anderson
from .._core.solvers.base import AbstractSolver, check_solver
from .._core.solvers.newton import Newton
from .._core.windows import window_steps
from .._model.box import BlackBox
from .._model.grid import Grid, check_resolution
from .._model.group import ModuleGroup
from .._model.modules import SINGLE_TYPE, Modules
from .._model.system import System, aligned_with, check_system_and_grid
from .._model.ticks import fits, misfit, whole_steps
from .._model.widths import Widths, port_widths
from .._model.wiring.signal import ON_THE_GRID
from .._solve.stand_ins import stand_in_operators, with_stand_ins
from .._solve.transformed import refuse_transformations
from .coupling.function import HostCoupling, host_coupling
from .coupling.layout import Layout
from .discrete import DiscreteOutputs, discrete_ports, rows_of
from .running.members import Boxes, Equations, Member

_RTOL = 1e-6  # above the noise of an integrator at a usual tolerance
_MEMORY = 20  # of Anderson: with 5, a long window takes a quarter more runs


class HostProblem:
    """The arguments that define a solve with black boxes, checked and with defaults filled in.

    Attributes:
        system: The system that is run, in which `learned` have replaced their types.
        learned: The surrogates that stand in for module types.
        y0: The outputs that the first sweep starts from.
        iterated: The rows of each block in which the solver seeks the fixed point.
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
            system, operator = with_stand_ins(aligned_with(system, grid), grid, operator)
        self.system, self.grid = system, grid
        self.solver = _without_derivatives(check_solver(solver, Anderson(memory=_MEMORY)))
        operators = operators_by_type(system, grid, operator)
        self.members = _members(system, grid, operators)
        y0 = {key: member.y0 for key, member in self.members.items()}
        self.layout = Layout({key: y.shape for key, y in y0.items()})
        self.coupling = host_coupling(system, y0, grid.t0)
        for key, member in self.members.items():
            check_names(member.inputs, self.coupling.inputs[key], key, "inputs")

        self.y0 = _first_outputs(self.members, self.coupling)
        discrete = discrete_ports(self.members)
        for port in discrete if self.coupling.links else ():
            for key, n in self.coupling.readers(*port):
                if isinstance(reader := self.members[key], Boxes):
                    reader.fed_discretely[n] = True
        fed_back = {
            self.layout.channels[n][row]
            for n, rows in self.coupling.iterated.items()
            for row in np.arange(len(self.layout.channels[n]))[rows]
        }
        self.iterated = rows_of(self.layout, fed_back - discrete)

        self._given = Modules(given).by_type(given.dynamics)
        self.window_is_fixed = any(operator.window for operator in operators.values())
        self._window = None if window is None else check_count(window, "window")
        self._usual_window = window_steps(grid, operators, self._window)
        if not any(member.is_exported for member in self.members.values()):
            self._check_steps()  # an FMU would have to be run for that

    @functools.cached_property
    def ts(self) -> np.ndarray:
        return _sample_times(self.grid)

    def _check_steps(self) -> None:
        steps = {key: member.step for key, member in self.members.items() if member.step}
        for key, step in steps.items():
            if not fits(self.grid, step):
                who = "The module" if key == SINGLE_TYPE else f"Module {key!r}"
                raise ValueError(f"{who} {misfit(self.grid, step, *steps.values())}")

    @property
    def window(self) -> int:
        """The steps of the first window. Where each run replays the past, few are cheapest."""
        restarts = {member.restart for member in self.members.values()}
        replays = restarts - {"resume", *["fork"] * bool(self.coupling.stages.iterated)}
        if replays and self._window is None and not self.window_is_fixed:
            return self.grid.steps
        return self._usual_window

    @property
    def window_adapts(self) -> bool:
        forks = any(member.restart == "fork" for member in self.members.values())
        return forks and self._window is None and not self.window_is_fixed

    def steps_per_tick(self, key: str) -> int:
        """The steps of the grid in one of that type's own, or else 1."""
        return whole_steps(self.members[key].step or self.grid.dt, self.grid.dt) or 1

    @functools.cached_property
    def stride(self) -> int:
        """The steps between the samples at which every module can stop."""
        self._check_steps()
        stride = math.lcm(*map(self.steps_per_tick, self.members))
        if self.window_is_fixed and self._usual_window % stride:
            raise ValueError(
                f"The operators work only on windows of {self._usual_window} steps, but a module's "
                f"own step needs a multiple of {stride}. Train them on such a window."
            )
        return stride

    def _takes_both_sides(self, key: str) -> bool:
        """Whether it helps that type if a window ends at a jump of its input.

        A replay passes through every sample, and a surrogate knows only one side of a jump.
        """
        given = self._given[key]
        if isinstance(given, BlackBox):
            return given._restart() != "replay" and not self.window_is_fixed
        return getattr(given, "resumable", True) and not self.window_is_fixed

    def _smearing(self) -> set[str]:
        """The types at whose inputs a jump would act early, unless the window ends at it."""
        found = {
            key
            for key, member in self.members.items()
            if self._takes_both_sides(key)
            and (
                member.convention != "start"
                or whole_steps(self.grid.dt, member.step or self.grid.dt) > 1
            )
        }
        passed_on = [
            (key, link.key)
            for (key, _), links in (self.coupling.links or {}).items()
            if self._given[key].feedthrough
            for link in links
        ]
        while more := {key for key, reader in passed_on if reader in found} - found:
            found |= more
        return found

    @functools.cached_property
    def jumps(self) -> list[int]:
        """The samples at which a window must end, since one cannot hold both sides of a jump."""
        found = set()
        for key in self._smearing():
            if (t := self.coupling.jumps(key)).size:
                positions = (t - self.grid.t0) / self.grid.dt
                on_grid = np.round(positions[abs(positions - np.round(positions)) < ON_THE_GRID])
                # No window follows the last sample, to show what feedthrough gives after a jump.
                last = self.grid.steps - self._given[key].feedthrough
                found |= {int(sample) for sample in on_grid if 0 < sample <= last}
        return sorted(sample for sample in found if sample % self.stride == 0)

    @functools.cached_property
    def discrete(self) -> DiscreteOutputs:
        strides = {key: self.steps_per_tick(key) for key in self.members}
        may_cut = set(filter(self._takes_both_sides, self.members))
        return DiscreteOutputs(self.members, self.layout, self.coupling, strides, may_cut)

    def with_members(self, members: dict[str, Member]) -> "HostProblem":
        """The same problem, in which some types are run by other members with the same ports."""
        changed = copy.copy(self)
        changed.members = self.members | members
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


def _first_outputs(members: dict[str, Member], coupling: HostCoupling) -> dict[str, np.ndarray]:
    """Each type's `y0`. In place of a default of zero, the start of an input that it feeds."""
    y0 = {key: member.y0.copy() for key, member in members.items()}
    boxes = {key: each for key, each in members.items() if isinstance(each, Boxes)}
    starts = {key: each.box._start_values(each.params[0]) for key, each in boxes.items()}
    for (key, output), links in (coupling.links or {}).items():
        for link in links if key in boxes and not boxes[key].box._y0_is_given else ():
            start = starts.get(link.key, {}).get(members[link.key].inputs[link.input])
            if start is not None and link.gain and math.isfinite(start) and not y0[key][0, output]:
                y0[key][0, output] = (start - link.offset) / link.gain
    return y0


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
