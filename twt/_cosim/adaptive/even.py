"""Passes on even grids, for modules whose steps cannot vary: one that replays, for example."""

import collections
import math
from collections.abc import Callable

from ..._model.grid import Grid
from ..._model.modules import Modules
from ..march import March
from ..problem import HostProblem
from ..running.jobs import Runner
from .global_error import Errors
from .march import Stopped
from .passes import Result

_RTOL = 1e-3  # of the tolerance, for the iteration
_RETRIES = 3  # with shorter steps, of a first pass that fails


class EvenPasses:
    """Each divides the grid's step by a number that has no factor in common with the one before."""

    def __init__(
        self,
        problem: HostProblem,
        on_grid: Callable[[Grid, float], HostProblem],
        stride: int,
        tolerance: float,
        runner: Runner,
    ) -> None:
        """`on_grid` gives the problem for another grid and `rtol`."""
        self._grid, self._on_grid, self._stride, self._runner = (
            problem.grid,
            on_grid,
            stride,
            runner,
        )
        self._rtol, self._parts = min(1e-6, _RTOL * tolerance), 0
        self.order = min(member.order for member in problem.members.values())
        self.counts = collections.Counter[str]()
        self.latest: Result | None = None

    def refined(self, refinement: float, order: float) -> Result:
        retries, before = _RETRIES * (not self._parts), self._parts
        self._parts = max(1, math.ceil(refinement * before))
        while math.gcd(self._parts, before or 1) > 1:
            self._parts += 1
        while (found := self._solve()).stopped and retries:
            self._parts, retries = 4 * self._parts, retries - 1
        self.latest = found
        return found

    def _solve(self) -> Result:
        grid = self._grid
        problem = self._on_grid(Grid(grid.t1, self._parts * grid.steps, grid.t0), self._rtol)
        march = March(problem, stride=self._parts * self._stride, runner=self._runner)
        solution, modules = march.solve(throw=False, progress=False), Modules(problem.system)
        self.counts.update(
            {k: int(solution.stats[k]) for k in ("iterations", "sweeps", "windows", "rejected")}
        )
        return Result(
            ys={key: y.swapaxes(0, 1) for key, y in modules.by_type(solution.ys).items()},
            x1=modules.by_type(solution.x1),
            reached=grid.t1,
            residual=float(solution.residual),
            stopped=Stopped(solution.result, march.failure) if march.failure else None,
        )

    def unseen_errors(self, share: float) -> Errors:
        return {}

    def own_step_errors(self, result: Result) -> tuple[Errors, str]:
        return {}, ""
