import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any

import twt
from twt.internal import (
    AbstractSolver,
    HostProblem,
    Modules,
    Plan,
    Problem,
    check_tolerance,
    host_problem,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A simulation to be checked: the arguments of a `twt.solve`, and the error that you accept.

    Attributes:
        system: The coupled system.
        grid: The sample times.
        operator: As in `twt.solve`.
        solver: As in `twt.solve`.
        window: As in `twt.solve`.
        tolerance: The relative error of the trajectories that you accept. With black boxes it is
            that of the worst output, relative to the output's variation about its mean.
        name: What reports and test ids call it.
        quantities: A function from a `Solution` to a dict of numbers or arrays, such as a mean,
            a peak or spike times. The error is then that of the worst of these, relative to its
            size, or absolute if it is exactly zero. A chaotic or spiking system can pass this way.
        baseline: A file with an earlier result, which `twt verify --accept` writes, or another
            tool's result in a `.csv` file. The check `baseline` fails if the result has moved from
            it by more than `tolerance`, or if the solve takes more work or memory.
        adaptive: Whether the solve is `twt.solve(system, grid, tolerance=tolerance)`, in which twt
            chooses the steps. It takes no `solver`, `window` or `quantities`.

    Examples:
        >>> twt_verify.Case(twt.systems.van_der_pol(), twt.Grid(30.0, 1500), name="oscillators")
        Case(name='oscillators')
    """

    system: twt.System
    grid: twt.Grid
    _: dataclasses.KW_ONLY
    operator: Any = None
    solver: AbstractSolver | None = None
    window: int | None = None
    tolerance: float = 0.05
    name: str = "case"
    quantities: Callable[[twt.Solution], Mapping[str, Any]] | None = None
    baseline: str | os.PathLike[str] | None = None
    adaptive: bool = False

    def __post_init__(self) -> None:
        # Each of these checks the arguments of the solve.
        if self.adaptive:
            plan = Plan.of(self.system, self.grid, self.operator)
            chosen = {"solver": self.solver, "window": self.window, "quantities": self.quantities}
            check_tolerance(plan, self.tolerance, **chosen)
        elif isinstance(self.system, twt.System) and is_solved_on_the_host(self):
            host_problem_of(self)
        else:
            if self.operator is None:
                object.__setattr__(self, "operator", twt.RK4())
            problem_of(self)
        if not isinstance(self.tolerance, numbers.Real) or not 0 < self.tolerance < math.inf:
            raise ValueError(f"`tolerance` must be a positive number, got {self.tolerance!r}.")
        if not isinstance(self.name, str):
            raise TypeError(f"`name` must be a string, got {self.name!r:.80}.")
        if self.quantities is not None and not callable(self.quantities):
            raise TypeError(
                "`quantities` must be a function from a twt.Solution to a dict, got "
                f"{self.quantities!r:.80}."
            )
        if self.baseline is not None and not (
            isinstance(self.baseline, str | os.PathLike) and os.fspath(self.baseline)
        ):
            raise TypeError(f"`baseline` must be the path of a file, got {self.baseline!r:.80}.")

    def __repr__(self) -> str:
        return f"Case(name={self.name!r})"


class WithTestSignals(Case):
    """A module alone, whose inputs twt chose."""


def is_solved_on_the_host(case: Case) -> bool:
    """Whether a module is a black box, or is replaced by a surrogate with a state of its own."""
    if Modules(case.system).has_boxes:
        return True
    return isinstance(case.grid, twt.Grid) and bool(
        Plan.of(case.system, case.grid, case.operator).learned
    )


def problem_of(case: Case) -> Problem:
    return Problem(case.system, case.grid, case.operator, solver=case.solver, window=case.window)


def host_problem_of(case: Case) -> HostProblem:
    members, solver = Modules(case.system).by_type(case.system.dynamics), case.solver
    learned = Plan.of(case.system, case.grid, case.operator).learned
    in_jax = all(key in learned or isinstance(each, twt.Dynamics) for key, each in members.items())
    if in_jax and (not learned or isinstance(solver, twt.Newton)):  # which the host does not have
        solver = None
    return host_problem(case.system, case.grid, case.operator, solver=solver, window=case.window)
