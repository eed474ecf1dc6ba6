"""Passes on even grids, for modules whose steps cannot vary: one that replays, for example."""

import collections
import math
from collections.abc import Callable

from ..._model.grid import Grid
from ..even.march import EvenMarch
from ..march import AbstractMarch, Reached
from ..problem import HostProblem
from ..running.jobs import Runner
from .global_error import Errors
from .passes import Report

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
        self._ts = problem.ts[::stride]
        self._rtol, self._parts = min(1e-6, _RTOL * tolerance), 0
        parts = [*problem.members.values(), *filter(None, [problem.delays])]
        self.order = min(each.order for each in parts)
        self.counts = collections.Counter[str]()
        self.running: AbstractMarch | None = None

    def refined(self, refinement: float, order: float, report: Report) -> Reached:
        retries, before = _RETRIES * (not self._parts), self._parts
        self._parts = max(1, math.ceil(refinement * before))
        while math.gcd(self._parts, before or 1) > 1:
            self._parts += 1
        while (found := self._solve(report)).stopped and retries:
            self._parts, retries = 4 * self._parts, retries - 1
        return found

    def _solve(self, report: Report) -> Reached:
        grid = self._grid
        problem = self._on_grid(Grid(grid.t1, self._parts * grid.steps, grid.t0), self._rtol)
        self.running = EvenMarch(problem, self._runner, stride=self._parts * self._stride)
        found = self.running.run(report)
        self.counts.update(found.counts)
        return found._replace(ts=self._ts)

    def unseen_errors(self, share: float) -> Errors:
        return {}

    def own_step_errors(self, result: Reached, report: Report) -> tuple[Errors, str]:
        return {}, ""
