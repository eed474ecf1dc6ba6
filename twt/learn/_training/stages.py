"""The networks of a surrogate, trained one after the other."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._model.grid import Grid
from ..._model.modules import Modules
from ..._model.parameters import unwrap
from ..._model.system import System
from .._data.coverage import Coverage
from .._data.examples import Examples
from .._data.fingerprint import PROBES, EquationSamples
from .._data.source import ExampleSource
from .._model.model import Model
from .._model.scaling import initial_model
from .._model.shear import fit_shear
from .._model.shooting import ShootingModel, default_reach
from .._recipe import Recipe, segment_recipe
from .._storage.checkpoint import Progress
from .measure import coverage_of
from .optimise import TrainingState
from .rounds import Rounds
from .streams import Stream, key_for

_SCALING = 2**14  # examples that fix the model's linear maps
_OUTLIERS = 0.001  # of the inputs, at either end


class Training:
    """One network, or with `segments` two. Their steps are counted together."""

    def __init__(self, system: System, grid: Grid, module: str, recipe: Recipe) -> None:
        self._recipe = recipe
        self.source = source = ExampleSource(system, grid, module, recipe)
        self._stages = [Rounds(source, recipe)]
        if recipe.segments is not None:
            guess, segments = dataclasses.replace(recipe, segments=None), segment_recipe(recipe)
            self._stages = [
                Rounds(ExampleSource(system, grid, module, guess, shows_states=True), guess),
                Rounds(ExampleSource(system, grid, module, segments), segments),
            ]
        self.steps = sum(stage.recipe.steps for stage in self._stages)
        self.sample = self._stages[0].examples(0)[:_SCALING]
        self.probes = _probes(source, self.sample[:PROBES])
        _check_options(recipe, self.sample, self.probes)
        self._forced = self.probes.depends_on_time(grid)

    def start(self) -> Progress:
        states = []
        for stage in self._stages:
            whole, grid = stage.source.whole, self.source.grid
            clock = (grid.t0, grid.t1) if self._forced and not whole else None
            key, sample = key_for(Stream.WEIGHTS, stage.recipe.seed), stage.examples(0)[:_SCALING]
            states.append(
                TrainingState.start(*initial_model(sample, stage.recipe, whole, clock, key))
            )
        return Progress(step=0, state=self._stored(states), coverage=self._cover(self.sample))

    def run(self, reached: Progress) -> Iterator[tuple[Progress, float]]:
        """Yield the progress and the loss every few steps."""
        states, before = self._listed(reached.state), 0
        for index, stage in enumerate(self._stages):
            # The first stage sees whole drives and initial states, so its coverage stands for all.
            cover = self._cover if index == 0 else lambda _, kept=reached.coverage: kept
            own = reached._replace(step=reached.step - before, state=states[index])
            for latest, loss in stage.run(own, cover):
                states[index] = latest.state
                reached = latest._replace(step=before + latest.step, state=self._stored(states))
                yield reached, loss
            before += stage.recipe.steps

    def model(self, reached: Progress) -> Model | ShootingModel:
        networks = [state.model for state in self._listed(reached.state)]
        if self._recipe.segments is None:
            return networks[0]
        short = self._stages[1]
        inputs = short.source.samples(short.examples(0).us)
        return ShootingModel(
            guess=networks[0],
            segment=networks[1],
            shear=fit_shear(short.examples(0)),
            reach=default_reach(networks[1].layout.states),
            usual_inputs=jnp.float32(np.quantile(inputs, [_OUTLIERS, 1 - _OUTLIERS], axis=(0, 1))),
            grid=self.source.grid,
            recipe=self._recipe,
        )

    def _cover(self, examples: Examples) -> Coverage:
        return coverage_of(examples, self.source, self._forced)

    def _stored(self, states: list[TrainingState]) -> Any:
        """In a checkpoint of format 1, a single state stands alone."""
        return states[0] if self._recipe.segments is None else tuple(states)

    def _listed(self, stored: Any) -> list[TrainingState]:
        return [stored] if self._recipe.segments is None else list(stored)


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
