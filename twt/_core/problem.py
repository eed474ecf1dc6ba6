from typing import Any

import equinox as eqx

from .._base.arguments import check_count
from .._base.trees import replaced
from .._model.delays.taps import memory_of
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.system import System, aligned_with, check_problem
from .operators.base import AbstractOperator
from .operators.choice import operators_by_type
from .remedies import Remedies
from .sharding import without_explicit_axes
from .solvers.base import AbstractSolver, check_solver
from .solvers.newton import Newton
from .solvers.picard import Picard
from .sweep import Sweep
from .trace_key import with_trace_key
from .windows import first_window, requested_window


class Problem(eqx.Module):
    """The arguments that define a solve, checked and with their defaults filled in."""

    system: System
    grid: Grid
    operators: dict[str, AbstractOperator]
    solver: AbstractSolver
    window: int | None
    memory: int  # the samples that delays keep

    def __init__(
        self,
        system: System,
        grid: Grid,
        operator: Any,
        *,
        solver: AbstractSolver | None = None,
        window: int | None = None,
    ) -> None:
        check_problem(system, grid)
        self.system, self.grid = aligned_with(system, grid), grid
        self.operators = operators_by_type(system, grid, operator)
        may_not_contract = self.learned or Modules(system).has_feedthrough
        self.solver = check_solver(solver, Newton() if may_not_contract else Picard())
        self.window = None if window is None else check_count(window, "window")
        self.memory = memory_of(system, grid)

    @property
    def learned(self) -> bool:
        """Whether any operator is learned."""
        return any(operator.learned for operator in self.operators.values())

    def remedies(self, window: int) -> Remedies:
        is_tied = any(operator.window for operator in self.operators.values())
        return Remedies(window > 1, is_tied, isinstance(self.solver, Newton))

    def keyed_system(self) -> System:
        """The system, marked so that nothing compiled before a global changed is reused."""
        if all(type(op).__module__.startswith("twt.") for op in self.operators.values()):
            return with_trace_key(self.system)
        arguments = {"grid": self.grid, "operators": self.operators, "window": self.window}
        return with_trace_key(self.system, eqx.Partial(requested_window, **arguments))

    def for_host(self) -> "Problem":
        """The problem with `keyed_system`, for code that takes it apart on the host."""
        gathered = without_explicit_axes(self)
        return gathered.with_system(gathered.keyed_system())

    def with_system(self, system: System) -> "Problem":
        return replaced(self, system=system)

    def first_sweep(self) -> Sweep:
        """The sweep over the first window. It traces the user's functions, and checks them."""
        return first_window(self.system, self.grid, self.operators, self.window)
