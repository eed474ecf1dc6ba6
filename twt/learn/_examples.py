import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.arguments import check_count
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.system import System, check_system_and_grid
from ._coverage import Coverage
from ._recipe import Recipe, check_recipe
from ._train import first_source
from ._windowed.training.measure import coverage_of
from ._windowed.training.stages import probes_of
from ._windowed.training.streams import Stream, key_for


@dataclasses.dataclass(frozen=True, kw_only=True)
class Windows:
    """Each array has a leading axis of examples. `examples` describes them."""

    ts: Float[np.ndarray, "count points"]
    x0: Float[np.ndarray, "count states"]
    us: Float[np.ndarray, "count size inputs"]
    params: PyTree
    ys: Float[np.ndarray, "count size outputs"]
    x1: Float[np.ndarray, "count states"]
    coverage: Coverage

    def __len__(self) -> int:
        return len(self.x0)


def examples(
    system: System,
    grid: Grid,
    count: int,
    recipe: Recipe | None = None,
    *,
    module: str | None = None,
) -> Windows:
    """The windows that `train` learns from, for training a network of your own.

    Each is one module over one window, from a perturbed run of a system that surrounds `system`.

    Args:
        system: The system, whose modules are equations in JAX.
        grid: Sets the step, and the horizon of the runs.
        count: The number of examples.
        recipe: Its `window`, `basis`, `ranges`, `perturbation`, `buffered`, `substeps` and `seed`
            apply. Different seeds share no system.
        module: Which type, in a system that has several.

    Returns:
        An operator's arguments `ts`, `x0`, `us` and `params`, its right results `ys` and `x1`, and
        the `coverage` for it to declare. Each array has a leading axis of `count`, in float32.
        Between its samples an input is smooth, as the convention `"cubic"` takes it.

    Raises:
        ValueError: The system has a black box, or its runs give no usable data.

    Examples:
        >>> system, grid = twt.systems.linear_network(modules=4), twt.Grid(t1=4.0, steps=40)
        >>> data = twt.learn.examples(system, grid, 100, twt.learn.Recipe(window=5))
        >>> data.ts.shape, data.us.shape, data.x1.shape
        ((100, 6), (100, 6, 1), (100, 2))
    """
    check_system_and_grid(system, grid)
    recipe, count = check_recipe(recipe), check_count(count, "count")
    if recipe.form == "causal" or Modules(system).has_boxes:
        raise ValueError(
            "`examples` needs equations in JAX, and a recipe with no `form`. To learn a black box, "
            "call `train`."
        )
    source, recipe = first_source(system, grid, recipe, module)
    drawn: Any = source.draw(jax.random.fold_in(key_for(Stream.DATA, recipe.seed), 0), count)
    ts, probes = np.asarray(grid.ts(np.float32)), probes_of(source, drawn)
    return Windows(
        ts=ts[
            np.searchsorted(ts, drawn.starts - grid.dt / 2)[:, None] + np.arange(source.window + 1)
        ],
        x0=drawn.x0,
        us=drawn.us,
        params=eqx.combine(drawn.params, probes.params),
        ys=drawn.ys,
        x1=drawn.x1,
        coverage=coverage_of(drawn, source, probes.depends_on_time(grid)),
    )
