"""The outputs at one instant, where feedthrough makes them depend on each other."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base.closures import convert_closure
from .._base.trees import without_derivatives
from .._model.modules import Modules
from .._model.solution import RESULTS
from .._model.system import System
from .adjoint import FixedPointOptions, ImplicitAdjoint
from .solvers.newton import Newton


def consistent_outputs(
    system: System, t: Array, xs: dict[str, Array]
) -> tuple[dict[str, Array], Bool[Array, ""]]:
    """The solution of `y = output(t, x, coupling(t, y))`, and whether one was found."""
    modules = Modules(system)
    groups = {key: group.at(xs[key]) for key, group in modules.groups.items()}
    if not modules.has_feedthrough:
        return {key: group.outputs(t) for key, group in groups.items()}, jnp.array(True)

    def transposed(ys: dict[str, Array]) -> dict[str, Array]:
        return jax.tree.map(jnp.transpose, ys)  # solvers take channels first

    def once_round(x: dict[str, Array]) -> tuple[dict[str, Array], None]:
        us = modules.couple(t, transposed(x))
        return transposed({key: group.outputs(t, us[key]) for key, group in groups.items()}), None

    guess = without_derivatives(transposed(modules.first_guess(t, groups)))
    options = FixedPointOptions(
        guess=guess,
        fallback=jax.tree.map(jnp.ones_like, guess),  # zero is where roots and quotients fail
        solver=Newton(),
        throw=False,
        history=False,
    )
    x, _, outcome = ImplicitAdjoint().fixed_point(convert_closure(once_round, guess), options)
    return transposed(x), outcome.result == RESULTS.successful
