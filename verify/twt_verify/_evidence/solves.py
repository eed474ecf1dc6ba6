"""The case's own solve, variations on it, and a replay that checks it from outside."""

import math
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import twt
from twt._system import as_given, couple, dtype_of, groups

from .._finding import Skip
from .._trial import Trial, shared
from .bench import apply, is_latent
from .compiling import on_host, quickly
from .ideal import stiffness
from .truth import Waveforms, distance, layout

OWN_TOLERANCE = 1e-6  # an error that need not shrink with the step, as an adaptive operator has
_MOST_SUBSTEPS = 64  # beyond which an implicit method is cheaper
_SETTLING = 8  # passes that recover a window's own first sample


def solve_case(trial: Trial, system: twt.System) -> twt.Solution:
    """Solve as the user would. Every call runs the one compiled program."""
    case = trial.case
    options: dict[str, Any] = {"solver": case.solver, "window": case.window, "history": True}
    return twt.solve(system, trial.grid, case.operator, throw=False, **options)


@shared
def solution(trial: Trial) -> twt.Solution:
    return solve_case(trial, trial.system)


def outputs(trial: Trial) -> Waveforms:
    """The fixed point, for a check that needs one."""
    if not solution(trial).successful:
        raise Skip("The solve did not converge.")
    return trial.by_type(on_host(solution(trial).ys))


def window_steps(trial: Trial) -> int:
    return len(layout(trial).ts) - 1


@quickly
def _solve(system: twt.System, grid: twt.Grid, operator: Any, solver: Any, window: Any) -> Any:
    found = twt.solve(system, grid, operator, solver=solver, window=window, throw=False)
    return found.ys, found.successful


def solve_with(
    trial: Trial, operators: dict[str, Any], grid: twt.Grid, window: int | None, solver: Any
) -> Waveforms | None:
    """The outputs of another solve of the same system, or `None` if it fails."""
    operator = as_given(trial.system, operators)
    try:
        ys, successful = _solve(trial.system, grid, operator, solver, window)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "CpuCallback" not in str(error):
            raise
        return None  # a black box gave up on an iterate that the case's own solve never meets
    return trial.by_type(ys) if successful else None


@shared
def halving_change(trial: Trial) -> float | None:
    """How far halving the step moves the solution, which estimates its discretisation error."""
    grid = twt.Grid(trial.grid.t1, 2 * trial.grid.steps, trial.grid.t0)
    latent = [key for key in trial.operators if is_latent(trial, key)]
    if any(trial.operators[key].window for key in latent):
        raise Skip("The operator serves one grid only, so its discretisation error is unknown.")
    window = grid.steps if latent else window_steps(trial)
    finer = solve_with(trial, trial.operators, grid, window, trial.solver)
    if finer is None:
        return None
    return distance(trial, outputs(trial), {key: y[:, ::2] for key, y in finer.items()})


def substeps(trial: Trial, key: str) -> int:
    """As many as keep RK4 accurate on the fastest mode, and at most `_MOST_SUBSTEPS`."""
    return min(_MOST_SUBSTEPS, max(1, math.ceil(stiffness(trial, key))))


def exact_operator(
    trial: Trial, key: str, convention: str, factor: int = 1
) -> twt.AbstractOperator:
    if stiffness(trial, key) > _MOST_SUBSTEPS:
        return twt.Diffrax(diffrax.Kvaerno5(), convention=convention)
    return twt.RK4(convention, factor * substeps(trial, key))


class Window(NamedTuple):
    """What each module type's operator was given in one window, and what it answered."""

    ts: np.ndarray
    x0: dict[str, np.ndarray]
    us: Waveforms
    given: Waveforms
    ys: Waveforms


@quickly
def _replay_window(
    system: twt.System, operators: Any, ts: Array, x0: Any, ys: PyTree, strength: Array
) -> Any:
    """The sweep once more, written apart from the core's so that a fault cannot hide in both."""

    def sweep(given: PyTree) -> Any:
        us = jax.vmap(lambda t, ys: couple(system, t, ys), (0, 1), 1)(ts, given)
        us, answers = {key: strength * u for key, u in us.items()}, {}
        for key, group in groups(system).items():
            one = lambda x, p, u: apply(operators[key], group.dynamics, ts, x, u, p)  # noqa: B023, E731
            answers[key] = group.at(x0[key]).map(one, us[key])
        return us, given, *({key: each[part] for key, each in answers.items()} for part in (0, 1))

    # Where windows meet, `sol.ys` holds the earlier one's sample and not this one's own.
    def settle(last: Any, _: None) -> Any:
        return sweep({key: y.at[:, 0].set(last[2][key][:, 0]) for key, y in ys.items()}), None

    passes = 2 if all(map(_is_plain, operators.values())) else _SETTLING
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(sweep, ys))
    return jax.lax.scan(settle, (blank[0], ys, ys, blank[3]), length=passes)[0]


def replay(
    trial: Trial, ys: Waveforms, *, strength: float = 1.0, nudge: float = 0.0
) -> list[Window]:
    """Drive each operator, window by window, with `strength` times the inputs that `ys` induce."""
    dtype, steps = np.dtype(dtype_of(trial.system)), window_steps(trial)
    ts, windows = np.asarray(solution(trial).ts), []
    x0 = trial.by_type(on_host(trial.system.x0))
    for start in range(0, trial.grid.steps, steps):
        span = slice(start, start + steps + 1)
        part = {key: y[:, span].astype(dtype) for key, y in ys.items()}
        x0 = {key: (x * (1 + nudge)).astype(dtype) for key, x in x0.items()}
        *seen, x1 = _replay_window(
            trial.system, trial.operators, ts[span], x0, part, np.array(strength, dtype)
        )
        windows.append(Window(ts[span], x0, *seen))
        x0 = x1
    return windows


@shared
def at_fixed_point(trial: Trial) -> list[Window]:
    return replay(trial, outputs(trial))


def join(parts: list[Waveforms]) -> Waveforms:
    """Windows end to end."""
    return jax.tree.map(lambda a, *rest: np.concatenate([a, *(b[:, 1:] for b in rest)], 1), *parts)


class InBasis(twt.AbstractOperator):
    """An operator on samples, made to work through another operator's basis."""

    inner: twt.AbstractOperator
    basis: Any

    @property
    def convention(self) -> str:
        return self.inner.convention

    def __call__(self, dynamics: Any, ts: Array, x0: Array, us: Array, params: PyTree) -> Any:
        ys, x1 = self.inner(dynamics, ts, x0, self.basis.decode(us, len(ts)), params)
        return self.basis.encode(ys), x1


@shared
def with_exact_operators(trial: Trial) -> Waveforms | None:
    """The solve with an integrator on samples in place of each learned or projected operator."""
    if all(_is_plain(operator) for operator in trial.operators.values()):
        return outputs(trial)
    return _stable_integrators(trial)[1]


@shared
def _stable_integrators(trial: Trial) -> tuple[dict[str, Any], Waveforms | None]:
    """Probes of a long window can miss its stiffest moment, so the substeps may have to grow."""
    operators, ys = {}, None
    for factor in (1, 4, 16):
        operators = {
            key: op if _is_plain(op) else exact_operator(trial, key, op.convention, factor)
            for key, op in trial.operators.items()
        }
        if (ys := solve_with(trial, operators, trial.grid, None, None)) is not None:
            break
    return operators, ys


@shared
def with_exact_operators_in_basis(trial: Trial) -> Waveforms | None:
    bases = {key: operator.basis for key, operator in trial.operators.items()}
    if all(isinstance(basis, twt.Samples) for basis in bases.values()):
        return with_exact_operators(trial)
    operators = {
        key: op if isinstance(bases[key], twt.Samples) else InBasis(op, bases[key])
        for key, op in _stable_integrators(trial)[0].items()
    }
    attempts = (
        solve_with(trial, operators, trial.grid, window_steps(trial), solver)
        for solver in (twt.Picard(), twt.Newton())
    )
    return next((ys for ys in attempts if ys is not None), None)


def _is_plain(operator: twt.AbstractOperator) -> bool:
    return not operator.learned and isinstance(operator.basis, twt.Samples)
