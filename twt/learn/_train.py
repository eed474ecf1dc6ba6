import dataclasses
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
from ._storage.checkpoint import stored_header
from ._surrogate import HeldOut, Surrogate
from ._windowed.composition.repair import repaired
from ._windowed.composition.window import USUAL_WINDOW, composing_window, nearest_window, windows_of
from ._windowed.data.source import ExampleSource
from ._windowed.training.measure import held_out_error
from ._windowed.training.stages import windowed_training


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

    It ends by solving `system` with the surrogate, and keeps the outcome as `coupled`. If a
    windowed surrogate is right alone and over 1% wrong there, it is trained again in up to two
    other ways. One that still does not compose is returned with a warning.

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
        progress: Whether to draw a progress bar, and print `coupled`, on standard error.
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
    source, first = first_source(system, grid, recipe, module, checkpoint)
    training = windowed_training if first.segments is None else shooting_training
    return repaired(
        training(source, first).run(checkpoint, progress),
        source,
        may_shorten=recipe.window is None,
        checkpoint=checkpoint,
        progress=progress,
    )


def first_source(
    system: System,
    grid: Grid,
    recipe: Recipe,
    module: str | None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> tuple[ExampleSource, Recipe]:
    """With the recipe that has the window: the given one, a checkpoint's, or one that composes."""
    check_problem(system, grid)
    if Modules(system).has_feedthrough or not all(x0.size for x0 in jax.tree.leaves(system.x0)):
        raise ValueError(
            "Training needs every module to have a state and no feedthrough. Train on a system "
            "that holds the module to be learned, and pass the surrogate for that type alone, or "
            "take Recipe(form='causal')."
        )
    system, usual = _trainable(system, grid), _with_window(recipe, grid)
    source = ExampleSource(system, grid, _module_type(system, module), usual)
    if recipe.window is not None or recipe.segments is not None:
        return source, usual
    settings = stored_header(checkpoint).get("settings")
    window = settings.get("window") if isinstance(settings, dict) else None
    if window not in windows_of(grid):
        window = composing_window(source)
    chosen = dataclasses.replace(usual, window=window)
    return source if chosen == usual else source.following(chosen), chosen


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
    nearest = nearest_window(grid, recipe.window or USUAL_WINDOW)
    if recipe.window is not None:
        raise ValueError(
            f"`window` must divide the grid's {grid.steps} steps, got {recipe.window}. Take "
            f"{nearest}, or {grid.steps} for whole trajectories."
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
