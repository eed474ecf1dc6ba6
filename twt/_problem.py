from typing import Any

import equinox as eqx

from ._arguments import check_count
from ._grid import Grid
from ._modules import Modules
from ._operators.base import AbstractOperator
from ._operators.choice import operators_by_type
from ._remedies import Remedies
from ._sharding import without_explicit_axes
from ._solvers.base import AbstractSolver, check_solver
from ._solvers.newton import Newton
from ._solvers.picard import Picard
from ._sweep import Sweep
from ._system import System, aligned_with, check_problem
from ._tracing.key import with_trace_key
from ._trees import replaced
from ._windows import first_window, requested_window


class Problem(eqx.Module):
    """The arguments that define a solve, checked and with their defaults filled in."""

    system: System
    grid: Grid
    operators: dict[str, AbstractOperator]
    solver: AbstractSolver
    window: int | None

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
