"""One objective of the solve, with its derivative along one direction by every available route."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

import twt
from twt.internal import Modules, has_delays, replaced

from ..._finding import Skip
from ..context import CheckContext, cached
from ..differences import DIFFERENCE_STEPS, directional_terms, perturbed, random_direction
from ..norms import channel_scale
from ..probes.derivatives import require_derivatives
from ..programs import jit_as_users_do, jit_unoptimised
from ..reference.horizon import horizon
from .solves import outputs, solution, solve_case

_MEGABYTE = 10**6
_NEAR_A_SAMPLE = DIFFERENCE_STEPS[3]  # relative: the shorter steps of a difference stay off it


class Objective(eqx.Module):
    """Half the mean square distance from a random target, over the predictable samples."""

    targets: dict[str, Any]
    units: dict[str, Any]
    counted: Any  # for each sample, so that one program serves every horizon

    def __call__(self, ys: dict[str, Any]) -> Any:
        misses = [
            self.counted[:, None] * ys[key] / self.units[key] - target
            for key, target in self.targets.items()
        ]
        return sum((miss**2).mean((0, 2)).sum() for miss in misses) / self.counted.sum() / 2


@cached
def objective(context: CheckContext) -> Objective:
    ys = outputs(context)  # a failed solve is the first reason to skip
    samples = horizon(context).samples
    require_derivatives(context)
    rng, later = context.rng(), context.grid.steps + 1 - samples
    targets = {key: rng.normal(0.5, 0.5, y[:, :samples].shape) for key, y in ys.items()}
    goal = Objective(
        targets={key: np.pad(t, ((0, 0), (0, later), (0, 0))) for key, t in targets.items()},
        units={key: channel_scale(y[:, :samples]) for key, y in ys.items()},
        counted=np.pad(np.ones(samples), (0, later)),
    )
    return jax.tree.map(lambda leaf: leaf.astype(context.modules.dtype), goal)


@eqx.filter_jit  # traced once, for its size and for the gradient
def _forward(
    system: twt.System, goal: Objective, grid: twt.Grid, operator: Any, options: Any
) -> Any:
    def loss(system: twt.System) -> Any:
        found = twt.solve(system, grid, operator, throw=False, **options)
        return goal(Modules(system).by_type(found.ys, "ys")), found.successful

    return eqx.filter_vjp(loss, system, has_aux=True)


def _gradient(*arguments: Any) -> Any:
    value, pullback, successful = _forward(*arguments)
    return jax.tree.leaves(pullback(jnp.ones_like(value))[0]), successful


def _arguments(context: CheckContext, goal: Objective, adjoint: Any, solver: Any) -> tuple:
    options = {"solver": solver, "window": context.case.window, "adjoint": adjoint}
    return context.system, goal, context.grid, context.modules.as_given(context.operators), options


@jit_unoptimised  # a program that returns a constant, so that it is stored like any other
def _kept_bytes(*arguments: Any) -> np.ndarray:
    kept = jax.tree.leaves(eqx.filter_eval_shape(_forward, *arguments)[1])
    sizes = [leaf.size * leaf.dtype.itemsize for leaf in kept if hasattr(leaf, "dtype")]
    return np.array(divmod(sum(sizes), _MEGABYTE), np.int32)  # there may be no int64


def kept_bytes(context: CheckContext, adjoint: Any, solver: Any) -> int:
    """What the forward pass keeps for the backward one."""
    megabytes, rest = _kept_bytes(*_arguments(context, objective(context), adjoint, solver))
    return int(megabytes) * _MEGABYTE + int(rest)


@cached
def direction(context: CheckContext) -> PyTree:
    change = random_direction(context.system, context.rng())
    if not has_delays(context.system):
        return change
    # On a sample a delay changes its stencil, so its derivative there holds for one side only.
    coupling: Any = context.system.coupling
    lags, moves = np.asarray(coupling.delays) / context.grid.dt, change.coupling.delays
    moves = np.where(abs(lags - lags.round()) > _NEAR_A_SAMPLE * lags, moves, 0).astype(moves.dtype)
    return replaced(change, coupling=replaced(change.coupling, delays=moves))


@cached
def prepare_gradient(context: CheckContext) -> None:
    arguments = _arguments(context, objective(context), twt.ImplicitAdjoint(), context.solver)
    jit_as_users_do(_gradient).prepare(*arguments)


@cached
def derivative_terms(context: CheckContext, adjoint: Any) -> np.ndarray | None:
    """The gradient times `direction`, entry by entry, or `None` if that solve does not converge."""
    arguments = _arguments(context, objective(context), adjoint, context.solver)
    jit = jit_as_users_do if isinstance(adjoint, twt.ImplicitAdjoint) else jit_unoptimised
    gradient, successful = jit(_gradient)(*arguments)
    return directional_terms(gradient, direction(context)) if successful else None


def implicit_terms(context: CheckContext) -> np.ndarray:
    terms = derivative_terms(context, twt.ImplicitAdjoint())
    if terms is None:
        raise Skip("The solve barely converges, and failed when it was differentiated.")
    if not terms.any():
        raise Skip("The objective does not change with x0, the parameters or the coupling.")
    return terms


class ObjectiveChanges(NamedTuple):
    """The objective's change at plus and minus each of `DIFFERENCE_STEPS` along `direction`."""

    above: np.ndarray
    below: np.ndarray
    noise: float


@cached
def objective_changes(context: CheckContext) -> ObjectiveChanges:
    def value(found: twt.Solution) -> float:
        ys = jax.tree.map(lambda y: np.asarray(y, float), context.modules.by_type(found.ys))
        return float(objective(context)(ys)) if found.successful else math.nan

    centre = value(solution(context))
    above, below = (
        np.array(
            [
                value(solve_case(context, perturbed(context.system, direction(context), step)))
                for step in sign * DIFFERENCE_STEPS
            ]
        )
        - centre
        for sign in (1, -1)
    )
    residual = max(float(solution(context).residual), context.eps)
    return ObjectiveChanges(
        above=above, below=below, noise=residual * horizon(context).growth * centre
    )
