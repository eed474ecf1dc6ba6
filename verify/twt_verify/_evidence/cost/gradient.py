"""The gradient of the outputs' mean square, and the same of the true system."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

import twt
from twt.internal import Modules

from ..._finding import Skip
from ..context import CheckContext, cached
from ..differences import directional_terms, perturbed, random_direction
from ..measures import Compiled, counting_adjoint, default_device, relative_error, trace_on
from ..norms import channel_scale
from ..programs import UNOPTIMISED
from ..reference.horizon import horizon
from ..reference.solution import reference_from, reference_solution
from .solve import arguments_of, solve

_DIRECTIONS = 4
_STEP = 1e-5  # relative: it balances the reference's error, about 1e-12, against the curvature


class MeanSquare(eqx.Module):
    """Of each output in units of its peak, over the samples that count."""

    units: dict[str, Any]
    counted: Any

    @classmethod
    def of(cls, ys: dict[str, Any], samples: int, grid: twt.Grid, dtype: Any) -> "MeanSquare":
        units = {key: channel_scale(y[:, :samples]).astype(dtype) for key, y in ys.items()}
        return cls(units, (np.arange(grid.steps + 1) < samples).astype(dtype))

    def __call__(self, ys: dict[str, Any]) -> Any:
        squares = [((y / self.units[key]) ** 2).mean((0, 2)) for key, y in ys.items()]
        return (
            sum((each * self.counted[: len(each)]).sum() for each in squares) / self.counted.sum()
        )


def _gradient(goal: MeanSquare, system: twt.System, *arguments: Any) -> list[Any]:
    def loss(system: twt.System) -> Any:
        return goal(Modules(system).by_type(solve(system, *arguments).ys))

    return jax.tree.leaves(eqx.filter_grad(loss)(system))


def traced_gradient(context: CheckContext, goal: MeanSquare) -> Callable[[], Compiled]:
    """In `x0`, the parameters and the coupling. Calling the result compiles it."""
    return trace_on(default_device(), _gradient, goal, *arguments_of(context.case))


def adjoint_products(context: CheckContext, goal: MeanSquare) -> int:
    """In a program of its own, since counting slows it."""
    adjoint, count = counting_adjoint()
    arguments = arguments_of(context.case, adjoint=adjoint)
    trace_on(default_device(), _gradient, goal, *arguments)(**UNOPTIMISED)()
    return count()


@cached
def true_objective(context: CheckContext) -> MeanSquare:
    """As far as the system is predictable."""
    ys, samples = reference_solution(context).ys, horizon(context).samples
    return MeanSquare.of(ys, samples, context.grid, context.modules.dtype)


@cached
def _true_slopes(context: CheckContext) -> list[tuple[PyTree, float]]:
    """By differences of the reference, which see a switch move where derivative rules do not."""
    goal, rng, slopes = true_objective(context), context.rng(), []
    system = jax.tree.map(_widened, context.system)
    for _ in range(_DIRECTIONS):
        direction = random_direction(system, rng)
        nearby = [perturbed(system, direction, step) for step in (_STEP, -_STEP)]
        ends = [reference_from(context, Modules(each).by_type(each.x0), each) for each in nearby]
        if any(len(each.ts) < horizon(context).samples for each in ends):
            raise Skip("The reference of a nearby system ends early.")
        above, below = (float(goal(each.ys)) for each in ends)
        slopes.append((direction, (above - below) / (2 * _STEP)))
    return slopes


def _widened(leaf: Any) -> Any:
    return (
        np.asarray(leaf, np.result_type(leaf.dtype, float)) if eqx.is_inexact_array(leaf) else leaf
    )


def gradient_error(context: CheckContext, gradient: list[np.ndarray]) -> float:
    """Along a few random directions, in which each number changes in proportion to itself."""
    directions, true = zip(*_true_slopes(context), strict=True)
    if not any(true):
        raise Skip("The outputs do not change with x0, the parameters or the coupling.")
    found = [directional_terms(gradient, direction).sum() for direction in directions]
    return relative_error(np.array(found), np.array(true))
