"""What the checks of one case share."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

import twt
from twt.internal import HostProblem, Modules, Problem, Sweep, replaced

from .._case import Case, WithTestSignals, host_problem_of, is_solved_on_the_host, problem_of
from .adaptive import Outcome, solve_adaptively, working_case

P = ParamSpec("P")
T = TypeVar("T")

MOST_VALUES = 5_000_000  # states × samples
_BYTES_PER_VALUE = 800  # a hundred float64 copies, for the references and the gradients
_FEWEST_STEPS = 32  # on which the checks still mean something


class TooLargeError(ValueError):
    """Not even the start of the case can be checked in memory."""


class CheckContext:
    """What every check is given: a case, cut to fit in memory, a seed and a cache of evidence."""

    def __init__(self, case: Case, seed: int, *, most_values: int | None = None) -> None:
        if not isinstance(case, Case):
            raise TypeError(f"`case` must be a twt_verify.Case, got {case!r:.80}.")
        self.whole_case, self.seed = case, seed
        self.evidence: dict[Any, Any] = {}
        self.can_probe = True
        if case.adaptive:  # its grid says nothing of the steps, so the probes get another
            try:
                self._adaptive = solve_adaptively(case, case.tolerance)
            except Exception as error:
                self._adaptive = error
            if (working := working_case(case, self._adaptive)) is None:
                self.case, self.system, self.grid = case, case.system, case.grid
                self.modules, self.on_the_host = Modules(case.system), True
                self.can_probe = self.has_equations = False
                self.scope = (
                    "Not checked: the modules themselves, since no even grid fits their steps."
                )
                return
            case = working
        self.on_the_host = is_solved_on_the_host(case)
        self.has_equations = Modules(case.system).is_an_ode and not self.on_the_host
        if not self.has_equations:
            self.case, self.system, self.grid = case, case.system, case.grid
            self.modules = Modules(case.system)
            self.solver = (self.host if self.on_the_host else problem_of(case)).solver
            self.rtol = self.solver.rtol_for(case.system.x0)
            self.scope = _scope_without_equations(self)
            return
        self.case, self.scope = _cut_to_fit(case, most_values or MOST_VALUES)
        problem = problem_of(self.case)
        with contextlib.suppress(Exception):  # the checks meet that error again, and report it
            problem = problem.for_host()
        problem = problem.with_system(_with_room_for_delays(problem.system))
        self.system, self.grid, self.modules = problem.system, problem.grid, Modules(problem.system)
        self.operators, self.solver = problem.operators, problem.solver
        self.learned = problem.learned
        self.eps = float(np.finfo(self.modules.dtype).eps)
        self.rtol = self.solver.rtol_for(case.system.x0)

    def adaptive_solve(self) -> Outcome:
        if isinstance(self._adaptive, Exception):
            raise self._adaptive
        return self._adaptive

    @functools.cached_property
    def host(self) -> HostProblem:
        """The modules as things that can only be run, for a case without equations."""
        return host_problem_of(self.case)

    def session(self) -> contextlib.AbstractContextManager[None]:
        """Surrounds all runs of black boxes."""
        is_needed = self.can_probe and not self.has_equations
        return self.host.session() if is_needed else contextlib.nullcontext()

    def knows(self, evidence: Callable[..., T], value: T) -> None:
        """Take `value` as the result of a `cached` function, which then need not run."""
        self.evidence[inspect.unwrap(evidence), ()] = value

    @property
    def surrogate_modules(self) -> dict[str, twt.learn.Surrogate]:
        """The surrogates that are modules themselves, and replace none."""
        members = self.modules.by_type(self.system.dynamics)
        return {key: m for key, m in members.items() if isinstance(m, twt.learn.Surrogate)}

    @property
    def waveform_tolerance(self) -> float:
        """The error allowed in a trajectory. With `quantities`, only those are judged."""
        return math.inf if self.case.quantities else self.case.tolerance

    def rng(self) -> np.random.Generator:
        """A fresh generator, so that no check depends on which others ran."""
        return np.random.default_rng(self.seed)


def _scope_without_equations(context: CheckContext) -> str:
    if context.surrogate_modules:
        return "Not checked: how far the surrogate is from the module that it was learned from."
    if context.host.learned:
        return (
            "The surrogate is compared with the module that it replaces, on the same grid. "
            "Not checked: that module itself, and the error of the step. A case without the "
            "surrogate checks both."
        )
    if not context.on_the_host:
        return (
            "With feedthrough or a module without a state, the reference is the same solve on "
            "finer grids. Not checked: gradients, and whether operators solve the right equation."
        )
    scope = (
        "Not checked: the integration error inside each black box, and whether it solves the "
        "equation that you intend."
    )
    if isinstance(context.case, WithTestSignals):
        grid = context.grid
        scope += f" It ran alone, with test signals, from t = {grid.t0:g} to {grid.t1:g}."
    if unwired := ", ".join(map(repr, context.host.coupling.unwired)):
        scope += f" These inputs have no source, and keep their start values: {unwired}."
    return scope


def _with_room_for_delays(system: twt.System) -> twt.System:
    """Finite differences move each delay by up to 1%, which `max_delay` might refuse."""
    if not isinstance(system.coupling, twt.Linear) or system.coupling.max_delay is None:
        return system
    wider = replaced(system.coupling, max_delay=1.02 * system.coupling.max_delay)
    return replaced(system, coupling=wider)


def _cut_to_fit(case: Case, most_values: int) -> tuple[Case, str]:
    grid, states = case.grid, sum(x0.size for x0 in jax.tree.leaves(case.system.x0))
    if states * grid.steps <= most_values:
        return case, ""
    window = len(eqx.filter_eval_shape(Problem.first_sweep, problem_of(case)).ts) - 1
    steps = most_values // states // window * window
    if steps < min(_FEWEST_STEPS, grid.steps):
        least = min(max(window, _FEWEST_STEPS), grid.steps)
        raise TooLargeError(
            f"The case {case.name!r} is too large to check: {least} steps of its {states:,} states "
            f"would need about {least * states * _BYTES_PER_VALUE / 1e9:.0f} GB. Check the same "
            f"model with at most {most_values // least:,} states, or with a shorter window."
        )
    part = twt.Grid(grid.t0 + steps * grid.dt, steps, grid.t0)
    scope = f"To fit in memory, only the first {steps} of {grid.steps} steps were checked."
    return dataclasses.replace(case, grid=part), scope


def cached(
    compute: Callable[Concatenate[CheckContext, P], T],
) -> Callable[Concatenate[CheckContext, P], T]:
    """Gather evidence once for each context, however many checks ask. An error is kept too."""

    @functools.wraps(compute)
    def from_cache(context: CheckContext, *args: P.args, **kwargs: P.kwargs) -> T:
        key = (compute, args, *kwargs.items())
        if key not in context.evidence:
            try:
                context.evidence[key] = compute(context, *args, **kwargs)
            except Exception as error:
                context.evidence[key] = error
        if isinstance(context.evidence[key], Exception):
            raise context.evidence[key]
        return context.evidence[key]

    return from_cache


@cached
def first_sweep_shapes(context: CheckContext) -> Any:
    """The shapes of the first window's sweep."""
    return eqx.filter_eval_shape(Problem.first_sweep, problem_of(context.case))


def window_steps(context: CheckContext) -> int:
    return len(first_sweep_shapes(context).ts) - 1


def remedies(context: CheckContext) -> Any:
    """What is left to try if the case's solve in JAX does not converge."""
    return problem_of(context.case).remedies(window_steps(context))


@cached
def is_latent(context: CheckContext, key: str) -> bool:
    """Whether the operator returns no final state."""
    return eqx.filter_eval_shape(Sweep.final_states, first_sweep_shapes(context))[key] is None


def has_fixed_window(context: CheckContext, key: str) -> bool:
    """Whether the operator may work at the case's window length only."""
    operator = context.operators[key]
    in_samples = isinstance(operator.basis, twt.Samples)
    return operator.learned or bool(operator.window) or not in_samples or is_latent(context, key)
