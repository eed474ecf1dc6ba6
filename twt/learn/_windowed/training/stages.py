"""The networks of a surrogate, trained one after the other."""

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ...._model.modules import Modules
from ...._model.parameters import unwrap
from ..._coverage import union
from ..._optimiser import first_moments
from ..._recipe import Recipe
from ..._storage import container
from ..._storage.checkpoint import stored_header
from ..._supervise import run_with_checkpoints
from ..data.examples import Examples
from ..data.fingerprint import PROBES, EquationSamples
from ..data.source import ExampleSource
from ..scaling import initial_model
from ..surrogate import WindowedSurrogate, format_of, signature_of
from .measure import coverage_of, held_out_error
from .optimise import TrainingState
from .progress import Progress, Store
from .rounds import Rounds
from .streams import Stream, key_for

_SCALING = 2**14  # examples that fix the model's linear maps


class Training(NamedTuple):
    """Each stage trains one network, and their steps are counted together."""

    source: ExampleSource  # of what the whole model is to give
    recipe: Recipe
    stages: list[Rounds]
    assemble: Callable[..., Any]  # the model, from the networks

    def run(self, checkpoint: str | os.PathLike[str] | None, progress: bool) -> WindowedSurrogate:
        source, recipe, sample = self.source, self.recipe, self.stages[0].examples(0)[:_SCALING]
        probes = probes_of(source, sample)
        _check_options(recipe, sample, probes)
        forced = probes.depends_on_time(source.grid)
        has_no_angles = stored_header(checkpoint).get("format") == container.WINDOWED
        angles = () if source.whole or has_no_angles else probes.angles()
        states = tuple(_first_state(stage, forced, angles) for stage in self.stages)
        store = Store(checkpoint, source, recipe, format_of(recipe, angles))
        reached = store.resume(
            Progress(step=0, states=states, coverage=coverage_of(sample, source, forced))
        )
        steps = sum(stage.recipe.steps for stage in self.stages)
        reached = run_with_checkpoints(
            self._advance(reached, forced), reached, steps, store.save, progress
        )
        model = self.assemble(*(state.model for state in reached.states))
        return WindowedSurrogate(
            model=model,
            recipe=recipe,
            grid=source.grid,
            signature=signature_of(sample[0].params),
            coverage=reached.coverage,
            fingerprint=probes.fingerprint(),
            held_out=held_out_error(model, source, recipe.seed),
        )

    def _advance(self, reached: Progress, forced: bool) -> Iterator[tuple[Progress, float]]:
        """Yield the progress and the loss every few steps."""
        states, coverage, before = list(reached.states), reached.coverage, 0

        def cover(examples: Examples) -> None:
            nonlocal coverage
            coverage = union(coverage, coverage_of(examples, self.source, forced))

        for index, stage in enumerate(self.stages):
            # The first stage sees whole drives and initial states, so its coverage stands for all.
            seen = cover if index == 0 else lambda _: None
            for step, state, loss in stage.run(max(0, reached.step - before), states[index], seen):
                states[index] = state
                yield Progress(step=before + step, states=tuple(states), coverage=coverage), loss
            before += stage.recipe.steps


def windowed_training(
    source: ExampleSource, recipe: Recipe, own: Examples | None = None
) -> Training:
    stages = [Rounds(source, recipe, own)]
    return Training(source=source, recipe=recipe, stages=stages, assemble=lambda network: network)


def _first_state(stage: Rounds, forced: bool, angles: tuple[int, ...]) -> TrainingState:
    whole, grid = stage.source.whole, stage.source.grid
    clock = (grid.t0, grid.t1) if forced and not whole else None
    key, sample = key_for(Stream.WEIGHTS, stage.recipe.seed), stage.examples(0)[:_SCALING]
    model, projector = initial_model(sample, stage.recipe, whole, clock, angles, key)
    return TrainingState(model=model, projector=projector, moments=first_moments(model.network))


def probes_of(source: ExampleSource, examples: Examples) -> EquationSamples:
    group, grid = Modules(source.system).groups[source.module], source.grid
    examples = examples[:PROBES]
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
