"""The exact solve, steered by surrogates. A guide changes the cost and never the answer."""

import contextlib
import warnings
from typing import Any, cast

import numpy as np

from .._arrays import nonzero
from .._modules import Modules
from .._operators.choice import given_operators
from .._solution import Solution
from .._solvers.anderson import Anderson
from .._solvers.loop import converged_channels
from .._solvers.norms import defect_and_size
from .._system import System
from .._trees import replaced
from .bar import Report, progress_bar
from .correction import CorrectedSolve, Correction, Waveforms
from .jobs import Runner
from .members import Boxes
from .problem import HostProblem

_INNER = 0.3  # of `rtol`, for the solves with the guide, whose residual is part of the true one
_USELESS = 0.5  # a guide's error, as a share of the outputs' variation: it does not know the module
_SLOW = 0.5  # the factor on the residual in one correction, above which plain sweeps do as well
_FAR_OUTSIDE = 3.0  # widths of the trained range: no box is run on inputs beyond that


class GuidedSolve:
    """Corrects the guides' solution until the black boxes' own residual meets the tolerance.

    Attributes:
        guess: After `solve` has given up, the best waveforms that it found, if it found any.
    """

    def __init__(
        self, exact: HostProblem, given: System, operator: Any, guide: Any, runner: Runner
    ) -> None:
        self._exact, self._runner, self.guess = exact, runner, None
        guides = given_operators(given, exact.grid, guide, "guide")
        self._guides = {k: g for k, g in guides.items() if isinstance(exact.members[k], Boxes)}
        self._operators = given_operators(given, exact.grid, operator) | self._guides
        self._given, self._modules = given, Modules(given)

    def solve(
        self, guess: Any, stride: int, history: bool, progress: bool | None
    ) -> Solution | None:
        """`None` if the guides do not help, so that the plain solve must take over."""
        exact = self._exact
        if not self._guides or not exact.coupling.stages.iterated:
            return None
        with progress_bar(exact.grid, progress) as report, contextlib.ExitStack() as stack:
            try:
                solver = replaced(exact.solver, rtol=_INNER * cast(float, exact.solver.rtol))
                operators = self._modules.as_given(dict.fromkeys(exact.members) | self._operators)
                approximate = HostProblem(self._given, exact.grid, operators, solver=solver)
                if approximate.window_is_fixed and exact.jumps:
                    raise ValueError("Its fixed windows cannot end at the jumps of the signals.")
                if exact.discrete.fed_back or exact.stride > 1:
                    raise ValueError(
                        "It cannot follow a discrete output or a module's longer step."
                    )
            except ValueError as error:
                warnings.warn(f"The guide is not used. {error}", stacklevel=3)
                return None
            # A box's own error is raised again by the plain solve, unless the guide provoked it.
            stack.enter_context(contextlib.suppress(Exception))
            correction = Correction(exact, approximate, list(self._guides), self._runner)
            return self._iterate(correction, guess, stride, history, report)
        return None

    def _iterate(
        self, correction: Correction, guess: Any, stride: int, history: bool, report: Report
    ) -> Solution | None:
        solver, mixer = self._exact.solver, Anderson()
        defects: Waveforms = {}
        residuals, state, base = [], None, {}
        while len(residuals) <= solver.max_steps:
            solved = correction.solve(defects, guess)
            if solved.failure or not self._is_near_training(solved):
                return None
            ys, x1 = correction.run_real(solved.us)
            defect, size = defect_and_size(*map(self._feeding, (solved.coupled, ys)))
            residuals.append(float((defect / nonzero(size)).max(initial=0)))
            if not all(np.isfinite(y).all() for y in ys.values()):
                return None
            if converged_channels(defect, size, cast(float, solver.rtol), solver.atol).all():
                report(self._exact.grid.steps, self._runner.runs)
                return self._solution(correction, solved, ys, x1, residuals, stride, history)
            report(0, self._runner.runs)
            if len(residuals) == 1 and self._is_useless(solved, ys):
                return None
            if len(residuals) > 1 and residuals[-1] > _SLOW * residuals[-2]:
                return None
            guess = solved.solution.ys
            self.guess = guess if len(residuals) > 1 else None
            # Mixed as the surrogates' outputs with the defects added, which gives each its scale.
            own = {key: solved.ys[key] - defects.get(key, 0) for key in ys}
            base = base or own
            x, fx = ({k: (y[k] - own[k] + base[k]).T for k in ys} for y in (solved.ys, ys))
            state = mixer.init(x) if state is None else state
            mixed, state, *_ = mixer.step(lambda x: x, x, fx, state)
            defects = {key: mixed[key].T - base[key] for key in ys}
        return None

    def _feeding(self, ys: Waveforms) -> list[np.ndarray]:
        """The guided outputs that feed an input, channel first."""
        return [ys[key].T[self._exact.coupling.feeding(key)] for key in self._guides]

    def _is_near_training(self, solved: CorrectedSolve) -> bool:
        for key, guide in self._guides.items():
            trained = {name: ends for name, *ends in getattr(guide.coverage, "ranges", ())}
            for n, u in enumerate(solved.us[key].T):
                low, high = trained.get(f"u[{n}]", (-np.inf, np.inf))
                margin = _FAR_OUTSIDE * (high - low) or np.inf
                if u.min() < low - margin or u.max() > high + margin:
                    return False
        return True

    def _is_useless(self, solved: CorrectedSolve, ys: Waveforms) -> bool:
        """An offset does not count: the first correction removes it."""
        for guessed, real in zip(self._feeding(solved.ys), self._feeding(ys), strict=True):
            error, variation = (np.sqrt(y.var(1).sum(1)) for y in (real - guessed, real))
            floor = cast(float, self._exact.solver.rtol) * np.sqrt((real**2).mean(1).sum(1))
            if ((error > _USELESS * variation) & (variation > floor)).any():
                return True
        return False

    def _solution(
        self,
        correction: Correction,
        solved: CorrectedSolve,
        ys: Waveforms,
        x1: dict[str, list[Any]],
        residuals: list[float],
        stride: int,
        history: bool,
    ) -> Solution:
        modules, inner = self._modules, solved.solution
        outputs = modules.by_type(inner.ys) | {k: correction.on_the_grid(y) for k, y in ys.items()}
        counts = {"iterations": len(residuals) - 1, "sweeps": len(residuals), "windows": 1}
        padded = np.full((1, self._exact.solver.max_steps + 1), np.nan)
        padded[0, : len(residuals)] = residuals
        return replaced(
            inner,
            ts=inner.ts[::stride],
            ys=modules.as_given({key: y[:, ::stride] for key, y in outputs.items()}),
            x1=modules.as_given(modules.by_type(inner.x1) | x1),
            residual=np.maximum(inner.residual, residuals[-1]),
            stats=inner.stats
            | {name: np.int64(n) for name, n in counts.items()}
            | {"runs": np.int64(self._runner.runs)},
            history=padded if history else None,
        )
