"""One examination of a case, and the evidence that its checks share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

import twt
from twt._solve import default_solver
from twt._system import by_type, dtype_of
from twt._windows import first_window, operators_for

from ._case import Case

P = ParamSpec("P")
T = TypeVar("T")

MOST_VALUES = 5_000_000  # states × samples
_BYTES_PER_VALUE = 800  # a hundred float64 copies, for the references and the gradients
_FEWEST_STEPS = 32  # on which the checks still mean something


class TooLargeError(ValueError):
    """Not even the start of the case can be checked in memory."""


class Trial:
    """A case, cut to a size that can be checked, with a seed and a store of evidence."""

    def __init__(self, case: Case, seed: int) -> None:
        if not isinstance(case, Case):
            raise TypeError(f"`case` must be a twt_verify.Case, got {case!r:.80}.")
        self.case, self.scope = _fit(case)
        self.system, self.grid, self.seed = case.system, self.case.grid, seed
        self.operators = operators_for(case.system, self.grid, case.operator)
        self.solver = case.solver or default_solver(self.operators)
        self.learned = any(operator.learned for operator in self.operators.values())
        self.eps = float(np.finfo(dtype_of(case.system)).eps)
        self.rtol = self.solver.rtol_for(case.system.x0)
        self.evidence: dict[Any, Any] = {}

    def by_type(self, value: Any) -> dict[str, Any]:
        return by_type(self.system, value, "value")

    def rng(self) -> np.random.Generator:
        """A fresh generator, so that no check depends on which others ran."""
        return np.random.default_rng(self.seed)


def _fit(case: Case) -> tuple[Case, str]:
    grid, states = case.grid, sum(x0.size for x0 in jax.tree.leaves(case.system.x0))
    if states * grid.steps <= MOST_VALUES:
        return case, ""
    operators = operators_for(case.system, grid, case.operator)
    window = (
        len(eqx.filter_eval_shape(first_window, case.system, grid, operators, case.window).ts) - 1
    )
    steps = MOST_VALUES // states // window * window
    if steps < min(_FEWEST_STEPS, grid.steps):
        least = min(max(window, _FEWEST_STEPS), grid.steps)
        raise TooLargeError(
            f"The case {case.name!r} is too large to check: {least} steps of its {states:,} states "
            f"would need about {least * states * _BYTES_PER_VALUE / 1e9:.0f} GB. Check the same "
            f"model with at most {MOST_VALUES // least:,} states, or with a shorter window."
        )
    part = twt.Grid(grid.t0 + steps * grid.dt, steps, grid.t0)
    scope = f"To fit in memory, only the first {steps} of {grid.steps} steps were checked."
    return dataclasses.replace(case, grid=part), scope


def shared(gather: Callable[Concatenate[Trial, P], T]) -> Callable[Concatenate[Trial, P], T]:
    """Gather evidence once for each trial, however many checks ask. An error is kept too."""

    @functools.wraps(gather)
    def recall(trial: Trial, *args: P.args, **kwargs: P.kwargs) -> T:
        key = (gather, args, *kwargs.items())
        if key not in trial.evidence:
            try:
                trial.evidence[key] = gather(trial, *args, **kwargs)
            except Exception as error:
                trial.evidence[key] = error
        if isinstance(trial.evidence[key], Exception):
            raise trial.evidence[key]
        return trial.evidence[key]

    return recall
