import dataclasses
import math
import os
from concurrent.futures import Executor

import equinox as eqx
import jax
import numpy as np

from .._base.arguments import check_count
from .._base.arrays import refuse_complex
from .._core.equations import check_equations
from .._core.sharding import without_explicit_axes
from .._core.trace_key import with_trace_key
from .._model.box import BlackBox
from .._model.grid import Grid, check_resolution
from .._model.modules import SINGLE_TYPE, Modules
from .._model.system import System, check_problem, check_system_and_grid
from ._causal.training.from_box import train_on_runs
from ._recipe import Recipe, check_recipe
from ._shooting.training import shooting_training
from ._surrogate import HeldOut, Surrogate
from ._windowed.data.source import ExampleSource
from ._windowed.training.measure import held_out_error
from ._windowed.training.stages import windowed_training

_WINDOW = 25  # steps; short enough to learn in a minute, long enough to cut the depth


def train(
    system: System,
    grid: Grid,
    recipe: Recipe | None = None,
    *,
    module: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Surrogate:
    """Train a surrogate for the modules of `system`, on runs of systems that surround it.

    A black box gets the causal form. It is run at most `recipe.runs` times, on inputs that the
    coupled system produces. A run that raises or returns NaN is counted and left out.

    Args:
        system: The system. Training is in float32, whatever its dtype.
        grid: Sets the step, and the horizon of the training runs.
        recipe: How to train. The default takes a minute or two for a small module.
        module: Which type to learn, in a system that has several.
        checkpoint: A file that is written twice a minute, on Ctrl-C and at the end. If it exists,
            the run resumes from it, and ends with the weights of an unbroken run. Each run of a
            black box is stored in it as it finishes, and only those that failed are repeated.
        progress: Whether to draw a progress bar on standard error.
        executor: Runs a black box in parallel, on threads, processes or a cluster.

    Returns:
        The `Surrogate`, for `operator=` or `guide=` of `twt.solve`.

    Raises:
        ValueError: The runs give no usable data, or the checkpoint is from another training.

    Examples:
        >>> system, grid = twt.systems.linear_network(modules=4), twt.Grid(t1=4.0, steps=40)
        >>> recipe = twt.learn.Recipe(window=10, width=16, steps=300)
        >>> surrogate = twt.learn.train(system, grid, recipe, progress=False)
        >>> surrogate.held_out.median < 0.01
        True
    """
    check_system_and_grid(system, grid)
    recipe = check_recipe(recipe)
    if recipe.form == "causal" or Modules(system).has_boxes:
        key = _module_type(system, module)
        return train_on_runs(
            system, grid, recipe, key, checkpoint=checkpoint, progress=progress, executor=executor
        )
    check_problem(system, grid)
    if Modules(system).has_feedthrough or not all(x0.size for x0 in jax.tree.leaves(system.x0)):
        raise ValueError(
            "Training needs every module to have a state and no feedthrough. Train on a system "
            "that holds the module to be learned, and pass the surrogate for that type alone, or "
            "take Recipe(form='causal')."
        )
    system = _trainable(system, grid)
    recipe = _with_window(recipe, grid)
    training = windowed_training if recipe.segments is None else shooting_training
    return training(system, grid, _module_type(system, module), recipe).run(checkpoint, progress)


def measure_held_out(
    surrogate: Surrogate, system: System, seed: int, module: str | None = None
) -> HeldOut:
    """Measure `surrogate.held_out` again, on data from its recipe around `system`.

    No seed gives a system that any training run sees. The recipe's own repeats the stored figures.
    """
    system = _trainable(system, surrogate.grid)
    source = ExampleSource(system, surrogate.grid, _module_type(system, module), surrogate.recipe)
    return held_out_error(surrogate.model, source, check_count(seed, "seed", 0))


def _trainable(system: System, grid: Grid) -> System:
    system = without_explicit_axes(system)
    check_equations(system)
    refuse_complex(eqx.filter((system.params, system.coupling), eqx.is_array), "params")
    check_resolution(grid, np.float32, alternative="; training is always in float32")
    return with_trace_key(system)


def _with_window(recipe: Recipe, grid: Grid) -> Recipe:
    if recipe.segments is not None:
        segments = _with_window(recipe.segments, grid)
        if recipe.window not in (None, grid.steps) or segments.window == grid.steps:
            raise ValueError(
                f"With `segments`, `window` must be the grid's {grid.steps} steps and that of the "
                f"segments a part of them, got {recipe.window} and {segments.window}."
            )
        return dataclasses.replace(recipe, window=grid.steps, segments=segments)
    if recipe.window is not None and grid.steps % recipe.window == 0:
        return recipe
    wanted = recipe.window or _WINDOW
    # The whole-trajectory form is another method, so it is never chosen unasked.
    divisors = [n for n in range(1, max(grid.steps, 2)) if grid.steps % n == 0]
    nearest = min(divisors, key=lambda n: abs(math.log(n / wanted)))
    if recipe.window is not None:
        raise ValueError(
            f"`window` must divide the grid's {grid.steps} steps, got {wanted}. Take {nearest}, or "
            f"{grid.steps} for whole trajectories."
        )
    return dataclasses.replace(recipe, window=nearest)


def _module_type(system: System, module: str | None) -> str:
    members = Modules(system).by_type(system.dynamics)
    types, boxes = list(members), [key for key in members if isinstance(members[key], BlackBox)]
    if module is None and len(boxes or types) == 1:
        return (boxes or types)[0]
    if types == [SINGLE_TYPE]:
        raise ValueError(f"This system has one module type, so leave out `module`, got {module!r}.")
    if module is None or module not in types:
        raise ValueError(f"`module` must name the type to learn, one of {types}, got {module!r}.")
    return module
