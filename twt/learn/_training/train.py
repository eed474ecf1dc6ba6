import dataclasses
import functools
import math
import os
from concurrent.futures import Executor

import equinox as eqx
import jax
import numpy as np

from ..._arguments import check_count
from ..._arrays import refuse_complex
from ..._blackbox.box import BlackBox
from ..._grid import Grid, check_resolution
from ..._modules import SINGLE_TYPE, Modules
from ..._parameters import unwrap
from ..._sharding import without_explicit_axes
from ..._system import System, check_problem, check_system_and_grid
from ..._tracing.equations import check_equations
from ..._tracing.key import with_trace_key
from .._data.examples import Examples
from .._data.fingerprint import PROBES, EquationSamples
from .._data.source import ExampleSource
from .._model.held_out import HeldOut
from .._model.scaling import initial_model
from .._recipe import Recipe, check_recipe
from .._storage.checkpoint import Progress, read_checkpoint, write_checkpoint
from .._surrogate import Surrogate, signature_of
from .from_runs import train_on_runs
from .measure import coverage_of, held_out_error
from .optimise import TrainingState
from .rounds import Rounds
from .streams import Stream, key_for
from .supervise import run_with_checkpoints

_WINDOW = 25  # steps; short enough to learn in a minute, long enough to cut the depth
_SCALING = 2**14  # examples that fix the model's linear maps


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
            black box is stored in it as it finishes, and none is repeated.
        progress: Whether to draw a progress bar on standard error.
        executor: Runs a black box in parallel, on threads, processes or a cluster.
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
    source = ExampleSource(system, grid, _module_type(system, module), recipe)
    rounds = Rounds(source, recipe)
    sample = rounds.examples(0)[:_SCALING]
    probes = _probes(source, sample[:PROBES])
    _check_options(recipe, sample, probes)

    forced = probes.depends_on_time(grid)
    clock = (grid.t0, grid.t1) if forced and not source.whole else None
    key = key_for(Stream.WEIGHTS, recipe.seed)
    state = TrainingState.start(*initial_model(sample, recipe, source.whole, clock, key))
    cover = functools.partial(coverage_of, source=source, forced=forced)
    reached = Progress(step=0, state=state, coverage=cover(sample))
    if checkpoint is not None and os.path.exists(checkpoint):
        reached = read_checkpoint(checkpoint, state, source, recipe)

    def save(reached: Progress) -> None:
        if checkpoint is not None:
            write_checkpoint(checkpoint, reached, source, recipe)

    reached = run_with_checkpoints(
        rounds.run(reached, cover), reached, recipe.steps, save, progress
    )
    return Surrogate(
        model=reached.state.model,
        recipe=recipe,
        grid=grid,
        signature=signature_of(sample[0].params),
        coverage=reached.coverage,
        fingerprint=probes.fingerprint(),
        held_out=held_out_error(reached.state.model, source, recipe.seed),
    )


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


def _probes(source: ExampleSource, examples: Examples) -> EquationSamples:
    group, grid = Modules(source.system).groups[source.module], source.grid
    given = unwrap(group.params)
    times = np.linspace(grid.t0, grid.t1, len(examples), dtype=np.float32)
    inputs, params = source.samples(examples.us)[:, 0], eqx.combine(examples.params, given)
    return EquationSamples(dynamics=group.dynamics, t=times, x=examples.x0, u=inputs, params=params)


def _check_options(recipe: Recipe, examples: Examples, probes: EquationSamples) -> None:
    if recipe.odd and not probes.is_odd():
        raise ValueError(
            "`odd` is set, but negating the state and the input does not negate this module's "
            "field and output. Leave it out."
        )
    inputs, outputs = examples.us.shape[2], examples.ys.shape[2]
    if recipe.penalty == "power" and inputs != outputs:
        raise ValueError(
            f"The 'power' penalty needs as many inputs as outputs, got {inputs} and {outputs}: "
            "only a square Jacobian has a spectral radius. Take 'probe'."
        )
