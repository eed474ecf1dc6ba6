import dataclasses
import math
import numbers
from typing import Any

import twt
from twt.internal import AbstractSolver, Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A solve to be checked. The first five arguments are those of `twt.solve`.

    Attributes:
        tolerance: The relative trajectory error that you accept.
        name: What reports and test ids call it.
    """

    system: twt.System
    grid: twt.Grid
    _: dataclasses.KW_ONLY
    operator: Any = dataclasses.field(default_factory=twt.RK4)
    solver: AbstractSolver | None = None
    window: int | None = None
    tolerance: float = 0.05
    name: str = "case"

    def __post_init__(self) -> None:
        problem_of(self)  # checks the arguments of the solve
        if not isinstance(self.tolerance, numbers.Real) or not 0 < self.tolerance < math.inf:
            raise ValueError(f"`tolerance` must be a positive number, got {self.tolerance!r}.")
        if not isinstance(self.name, str):
            raise TypeError(f"`name` must be a string, got {self.name!r:.80}.")

    def __repr__(self) -> str:
        return f"Case(name={self.name!r})"


def problem_of(case: Case) -> Problem:
    return Problem(case.system, case.grid, case.operator, solver=case.solver, window=case.window)
