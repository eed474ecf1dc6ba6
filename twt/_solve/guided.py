"""The exact solve, steered by surrogates. A guide changes the cost and never the answer."""

import warnings
from typing import Any

import numpy as np

from .._base.arrays import nonzero
from .._base.trees import replaced
from .._cosim.bar import Report, progress_bar
from .._cosim.iteration.mixers import AndersonMixer
from .._cosim.iteration.norms import converged_channels, defect_and_size
from .._cosim.problem import HostProblem
from .._cosim.running.jobs import Runner
from .._model.modules import Modules
from .._model.solution import Solution
from .correction import CorrectedSolve, Correction, Waveforms
from .host import on_the_host
from .plan import Operators, Plan

_INNER = 0.3  # of `rtol`, for the solves with the guide, whose residual is part of the true one
_USELESS = 0.5  # a guide's error, as a share of the outputs' variation: it does not know the module
_SLOW = 0.5  # the factor on the residual in one correction, above which plain sweeps do as well
_FAR_OUTSIDE = 3.0  # widths of the trained range: no box is run on inputs beyond that
_MEMORY = 5  # corrections that are mixed
_RETRAIN = "Train it on this system, or leave `guide` out."


class _NoHelp(Exception):
    """Why the guides are given up."""


class GuidedSolve:
    """Corrects the guides' solution until the black boxes' own residual meets the tolerance.

    Attributes:
        guess: After `solve` has given up, the best waveforms that it found, if it found any.
    """

    def __init__(self, exact: HostProblem, plan: Plan, guides: Operators, runner: Runner) -> None:
        self._exact, self._plan, self._runner, self.guess = exact, plan, runner, None
        self._guides = {key: guide for key, guide in guides.items() if key in plan.boxes}
        self._modules = Modules(plan.system)

    def solve(
        self, guess: Any, stride: int, history: bool, progress: bool | None
    ) -> Solution | None:
        """`None`, with a warning, if the guides do not help, so that the plain solve takes over."""
        if not self._guides or not self._exact.coupling.stages.iterated:
            return None  # it runs each box once, so there is nothing to save
        try:
            with progress_bar(self._exact.grid, progress) as report:
                return self._iterate(self._correction(), guess, stride, history, report)
        except _NoHelp as error:
            why = str(error)
        except Exception as error:  # if it is a box's own, the plain solve raises it again
            why = f"The guided solve raised {type(error).__name__}: {error}"
            why = " ".join([why, *getattr(error, "__notes__", ())])
        warnings.warn(f"The guide is not used. {why}", stacklevel=3)
        return None

    def _correction(self) -> Correction:
        exact = self._exact
        solver = replaced(exact.solver, rtol=_INNER * exact.solver.rtol)
        try:
            approximate = on_the_host(self._plan.also_replacing(self._guides), solver, None)
        except ValueError as error:
            raise _NoHelp(error) from None
        if approximate.window_is_fixed and exact.jumps:
            raise _NoHelp("Its fixed windows cannot end at the jumps of the signals.")
        if exact.discrete.fed_back or exact.stride > 1:
            raise _NoHelp("It cannot follow a discrete output or a module's longer step.")
        return Correction(exact, approximate, list(self._guides), self._runner)

    def _iterate(
        self, correction: Correction, guess: Any, stride: int, history: bool, report: Report
    ) -> Solution:
        solver, mixer = self._exact.solver, AndersonMixer(_MEMORY)
        defects: Waveforms = {}
        residuals, base = [], {}
        while len(residuals) <= solver.max_steps:
            solved = correction.solve(defects, guess)
            if solved.failure:
                raise _NoHelp(f"The solve with it fails. {_RETRAIN}")
            if not self._is_near_training(solved):
                raise _NoHelp(f"Its inputs are far outside those of its training. {_RETRAIN}")
            ys, x1 = correction.run_real(solved.us)
            defect, size = defect_and_size(*map(self._feeding, (solved.coupled, ys)))
            residuals.append(float((defect / nonzero(size)).max(initial=0)))
            if not all(np.isfinite(y).all() for y in ys.values()):
                raise _NoHelp("A box returns NaN or infinity on the inputs that it leads to.")
            if converged_channels(defect, size, solver.rtol, solver.atol).all():
                report(self._exact.grid.t1, self._runner.runs)
                return self._solution(correction, solved, ys, x1, residuals, stride, history)
            report(self._exact.grid.t0, self._runner.runs)
            if len(residuals) == 1 and self._is_useless(solved, ys):
                raise _NoHelp(
                    f"It is off by more than {_USELESS:.0%} of an output's variation. {_RETRAIN}"
                )
            if len(residuals) > 1 and residuals[-1] > _SLOW * residuals[-2]:
                raise _NoHelp(f"Its corrections stall at a residual of {residuals[-1]:.2g}.")
            guess = solved.solution.ys
            self.guess = guess if len(residuals) > 1 else None
            # Mixed as the surrogates' outputs with the defects added, which gives each its scale.
            own = {key: solved.ys[key] - defects.get(key, 0) for key in ys}
            base = base or own
            x, fx = ([(y[k] - own[k] + base[k]).T for k in ys] for y in (solved.ys, ys))
            mixed = zip(ys, mixer.step(lambda x: x, x, fx), strict=True)
            defects = {key: each.T - base[key] for key, each in mixed}
        raise _NoHelp("Its corrections do not converge within the solver's `max_steps`.")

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
            floor = self._exact.solver.rtol * np.sqrt((real**2).mean(1).sum(1))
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
            work=self._runner.work(),
        )
