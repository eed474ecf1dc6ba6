"""One objective of the solve, with its derivative along one direction by every available route."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import twt
from twt._solvers.linear import NoDerivativeError
from twt._system import Group, by_type

from .._finding import Skip
from .._trial import Trial, shared
from .bench import Bench, Response, bench, respond
from .compiling import on_host, quickly
from .errors import unit
from .noise import flatten
from .solves import outputs, solution, solve_case
from .truth import horizon

STEPS = 0.01 / 4.0 ** np.arange(8)  # relative, from where curvature rules to where round-off does


class Slope(NamedTuple):
    """A derivative by central differences, with its own uncertainty and the step chosen."""

    value: Any
    uncertainty: float
    step: float


def best_slope(steps: np.ndarray, above: np.ndarray, below: np.ndarray, noise: float) -> Slope:
    """The central difference that changes least when the step is cut.

    `above` and `below` hold the function's change at plus and minus each step, in their rows.
    """
    slopes = ((above - below).T / (2 * steps)).T
    norm = lambda rows: np.linalg.norm(rows.reshape(len(rows), -1), axis=1)  # noqa: E731
    # On a kink the one-sided slopes differ however short the step, and either is right.
    bends = norm(above + below) / steps
    kinks = np.maximum(bends[1:] - 2 * bends[:-1] * steps[1:] / steps[:-1], 0)
    doubts = np.nan_to_num(norm(np.diff(slopes, axis=0)) + noise / steps[1:] + kinks, nan=np.inf)
    best = int(np.argmin(doubts))
    return Slope(slopes[best + 1], float(doubts[best]), float(steps[best + 1]))


def random_change(tree: PyTree, rng: np.random.Generator) -> PyTree:
    """A change in proportion to each number, which needs no units and keeps signs and zeros."""
    numbers = eqx.filter(on_host(tree), eqx.is_inexact_array)
    signed = lambda shape: rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)  # noqa: E731
    return jax.tree.map(lambda leaf: np.asarray(leaf * signed(leaf.shape), leaf.dtype), numbers)


def moved(tree: PyTree, change: PyTree, step: float) -> PyTree:
    shifted = lambda d, x: x if d is None else np.asarray(np.asarray(x) + step * d, d.dtype)  # noqa: E731
    return jax.tree.map(shifted, change, tree, is_leaf=lambda leaf: leaf is None)


def along(gradient: PyTree, change: PyTree) -> np.ndarray:
    """The terms of a directional derivative."""
    terms = jax.tree.map(lambda g, d: np.ravel(g * d.astype(float)), gradient, change)
    return np.concatenate([np.zeros(0), *jax.tree.leaves(terms)])


@quickly
def _pull_back(operator: Any, group: Group, ts: Array, us: Array, weights: Array, like: Any) -> Any:
    def weighted(arguments: Any) -> Array:
        answer = respond(
            operator,
            Group(group.dynamics, arguments["x0"], arguments["params"]),
            ts,
            arguments["us"],
        )
        parts = [
            (a / b).reshape(len(a), -1) for a, b in zip(answer, like, strict=True) if a is not None
        ]
        return jnp.sum(weights * jnp.concatenate(parts, axis=1))

    return eqx.filter_grad(weighted)({"x0": group.x0, "us": us, "params": group.params})


def pull_back(probes: Bench, weights: np.ndarray, like: Response) -> dict[str, Any]:
    """The gradient of `sum(weights * flatten(response, like))` in each argument of the operator."""
    units = [None if part is None else unit(part) for part in like]
    try:
        return probes.call(
            _pull_back, *jax.tree.map(lambda a: a.astype(probes.dtype), (weights, units))
        )
    except NoDerivativeError as error:
        raise Skip("The operator is a black box without derivatives.") from error
    except ValueError as error:
        if not any(words in str(error) for words in ("do not support JVP", "Reverse-mode differ")):
            raise
        raise Skip(f"The operator has no reverse-mode derivatives: {error}") from error


@shared
def operator_mismatches(trial: Trial, key: str) -> dict[str, tuple[float, float]]:
    """For each argument, the derivative's relative miss of differences, and their uncertainty."""
    probes, rng = bench(trial, key), trial.rng()
    base, steps = probes.run(), STEPS[:7:2] if trial.eps < 1e-10 else STEPS[:3]
    centre = flatten(base, base)
    if not np.isfinite(centre).all():
        raise Skip("The operator's values are not finite.")
    pull_back(probes, np.ones_like(centre), base)  # skips a black box before the many calls below
    changes = {
        "x0": random_change(probes.x0, rng),
        "us": probes.inward() * rng.uniform(0.5, 1, probes.us.shape) / 2,
        "params": random_change(probes.params, rng),
    }
    found = {}
    for name, change in changes.items():
        above, below = (
            np.array(
                [
                    flatten(
                        probes.but(**{name: moved(getattr(probes, name), change, step)}).run(), base
                    )
                    - centre
                    for step in sign * steps
                ]
            )
            for sign in (1, -1)
        )
        slope = best_slope(steps, above, below, trial.eps * math.sqrt(centre.size))
        size = np.linalg.norm(np.nan_to_num(slope.value))
        # Half along the slope, where nothing cancels, and half random, to see errors across it.
        weights = (
            np.nan_to_num(slope.value / size) + rng.normal(size=centre.shape) / centre.size**0.5
        )
        derived = along(pull_back(probes, weights, base)[name], change).sum()
        size = max(size, abs(derived)) or 1.0
        miss = abs(derived - np.nansum(weights * slope.value)) / size
        found[name] = float(miss), 2 * slope.uncertainty / size
    return found


def require_derivatives(trial: Trial) -> None:
    for key in trial.operators:
        operator_mismatches(trial, key)


def is_black_box(trial: Trial) -> bool:
    try:
        require_derivatives(trial)
    except Skip as reason:
        return isinstance(reason.__cause__, NoDerivativeError)
    return False


class Objective(eqx.Module):
    """Half the mean square distance from a random target, over the predictable samples."""

    targets: dict[str, Any]
    units: dict[str, Any]

    def __call__(self, ys: dict[str, Any]) -> Any:
        misses = [ys[key][:, : t.shape[1]] / self.units[key] - t for key, t in self.targets.items()]
        return sum((miss**2).mean() for miss in misses) / 2


@shared
def objective(trial: Trial) -> Objective:
    ys, rng, samples = outputs(trial), trial.rng(), horizon(trial).samples
    require_derivatives(trial)
    shapes = {key: (len(y), samples, y.shape[2]) for key, y in ys.items()}
    return Objective(
        {key: rng.normal(0.5, 0.5, shapes[key]).astype(y.dtype) for key, y in ys.items()},
        {key: unit(y[:, :samples]).astype(y.dtype) for key, y in ys.items()},
    )


@eqx.filter_jit  # traced once, for its size and for the gradient
def _forward(
    system: twt.System, goal: Objective, grid: twt.Grid, operator: Any, options: Any
) -> Any:
    def loss(system: twt.System) -> Any:
        found = twt.solve(system, grid, operator, throw=False, **options)
        return goal(by_type(system, found.ys, "ys")), found.successful

    return eqx.filter_vjp(loss, system, has_aux=True)


@quickly
def _gradient(*arguments: Any) -> Any:
    value, pullback, successful = _forward(*arguments)
    return pullback(jnp.ones_like(value))[0], successful


def _arguments(trial: Trial, adjoint: Any, solver: Any) -> tuple[Any, ...]:
    options = {"solver": solver, "window": trial.case.window, "adjoint": adjoint}
    return trial.system, objective(trial), trial.grid, trial.case.operator, options


def kept_bytes(trial: Trial, adjoint: Any, solver: Any) -> int:
    """What the forward pass keeps for the backward one."""
    kept = jax.tree.leaves(eqx.filter_eval_shape(_forward, *_arguments(trial, adjoint, solver))[1])
    return sum(leaf.size * leaf.dtype.itemsize for leaf in kept if hasattr(leaf, "dtype"))


@shared
def direction(trial: Trial) -> PyTree:
    return random_change(trial.system, trial.rng())


@shared
def derivative_terms(trial: Trial, adjoint: Any) -> np.ndarray | None:
    """The gradient times `direction`, entry by entry, or `None` if that solve does not converge."""
    gradient, successful = _gradient(*_arguments(trial, adjoint, trial.solver))
    return along(gradient, direction(trial)) if successful else None


def implicit_terms(trial: Trial) -> np.ndarray:
    terms = derivative_terms(trial, twt.ImplicitAdjoint())
    if terms is None:
        raise Skip("The solve converges too narrowly to be repeated.")
    if not terms.any():
        raise Skip("The objective does not change with x0, the parameters or the coupling.")
    return terms


class Ladder(NamedTuple):
    """The objective's change at plus and minus each of `STEPS` along `direction`."""

    above: np.ndarray
    below: np.ndarray
    noise: float


@shared
def ladder(trial: Trial) -> Ladder:
    def value(found: twt.Solution) -> float:
        ys = jax.tree.map(lambda y: np.asarray(y, float), trial.by_type(found.ys))
        return float(objective(trial)(ys)) if found.successful else math.nan

    centre = value(solution(trial))
    above, below = (
        np.array(
            [
                value(solve_case(trial, moved(trial.system, direction(trial), step)))
                for step in sign * STEPS
            ]
        )
        - centre
        for sign in (1, -1)
    )
    residual = max(float(solution(trial).residual), trial.eps)
    return Ladder(above, below, residual * horizon(trial).growth * centre)
