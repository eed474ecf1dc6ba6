"""Examples on the inputs at which a surrogate's own solves end."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...._core.operators.rk4 import RK4
from ...._core.problem import Problem
from ...._core.solvers.gmres import GMRES
from ...._core.solvers.loop import iterate
from ...._core.solvers.newton import Newton
from ...._model.modules import Modules
from ..data.examples import Examples
from ..data.ranges import substitute
from ..data.runs import coupled_run
from ..data.source import ExampleSource
from ..surrogate import WindowedSurrogate
from ..training.streams import Stream, key_for
from .measure import operators_with, window_of

_EXAMPLES = 2**16
_STRENGTH = (0.8, 1.2)  # of the coupling, unless the recipe states it
_SOLVER = Newton(max_steps=6, linear_solver=GMRES(max_steps=12))  # where it sticks is of use too


@eqx.filter_jit
def _of_one_system(
    surrogate: WindowedSurrogate, source: ExampleSource, key: PRNGKeyArray
) -> Examples:
    """Each window starts in the true state, so that one failure does not spoil the rest."""
    system_key, strength_key, start_key = jax.random.split(key, 3)
    values, grid, module = source.ranges.draw(system_key), source.grid, source.module
    if not any(name.startswith("coupling") for name in source.stated):
        values["coupling"] = jax.random.uniform(strength_key, (), jnp.float32, *_STRENGTH)
    system = substitute(source.system, values)
    runs = coupled_run(system, grid, source.substeps)
    first = Problem(system, grid, operators_with(source, surrogate)).first_sweep()
    true = RK4(substeps=source.substeps)

    def in_window(start: Array) -> Examples:
        sweep, _ = window_of(first, grid, runs, start)
        x = iterate(sweep, sweep.held_guess(), _SOLVER, False, _SOLVER.max_steps).x
        us, group = sweep.inputs(x)[module], Modules(sweep.system).groups[module]
        samples = jax.vmap(source.basis.decode, (0, None))(us, len(sweep.ts))
        ys, x1 = group.map(lambda x0, p, u: true(group.dynamics, sweep.ts, x0, u, p), samples)
        return Examples(
            starts=jnp.full(len(us), sweep.ts[0]),
            x0=group.x0,
            params=runs[module].params,
            us=us,
            ys=jax.vmap(source.basis.encode)(ys),
            x1=x1,
        )

    examples = jax.lax.map(in_window, source.starts(start_key, grid.steps // source.window))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), examples)


def own_examples(surrogate: WindowedSurrogate, source: ExampleSource) -> Examples:
    """From systems that surround the given one. Inputs outside its coverage are left out."""
    recipe = surrogate.recipe
    systems = -(-min(_EXAMPLES, recipe.steps * recipe.batch) // source.examples_per_system)
    keys = jax.random.split(key_for(Stream.FIXED_POINTS, recipe.seed), systems)
    parts = [_of_one_system(surrogate, source, key) for key in keys]
    examples = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    spans = {name: (low, high) for name, low, high in surrogate.coverage.ranges}
    us = source.samples(examples.us)
    low, high = np.reshape([spans[f"u[{n}]"] for n in range(us.shape[2])], (-1, 2)).T
    is_finite = np.isfinite(examples.ys).all((1, 2)) & np.isfinite(examples.x1).all(1)
    return examples[is_finite & ((low <= us) & (us <= high)).all((1, 2))]
