"""How far a training has come, and that in a checkpoint."""

import dataclasses
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._coverage import Coverage, coverage_from_json
from ..._recipe import Recipe, to_json
from ..._storage import container
from ..._storage.checkpoint import Checkpoint
from ..data.source import ExampleSource
from .optimise import TrainingState

_SAME_SYSTEM = 1e-4  # relative; what round-off may do to the statistics of a float32 run


class Progress(NamedTuple):
    step: int
    states: tuple[TrainingState, ...]  # one for each network
    coverage: Coverage


class Store:
    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        source: ExampleSource,
        recipe: Recipe,
        version: int,
    ) -> None:
        problem = {"grid": dataclasses.asdict(source.grid), "module": source.module}
        self._file = Checkpoint(path, version, to_json(recipe) | problem)
        # Numbers that change with the equation, its values or the coupling.
        spreads = [(s.x_spread, s.u_spread, s.y_spread) for s in source.scales.values()]
        leaves = jax.tree.leaves((source.ranges, spreads))
        self._system = np.concatenate([np.ravel(leaf) for leaf in leaves])

    def resume(self, start: Progress) -> Progress:
        def restore(header: dict[str, Any], arrays: container.Arrays) -> Progress:
            theirs, ours = arrays.pop("system"), self._system
            if theirs.shape != ours.shape or not np.allclose(theirs, ours, _SAME_SYSTEM, 0):
                raise ValueError("it is from a run on another system")
            leaves = jax.tree.leaves(container.fill(_stored(start), arrays))
            states = jax.tree.structure(start.states).unflatten(leaves)
            coverage = coverage_from_json(header["coverage"])
            return Progress(step=header["step"], states=states, coverage=coverage)

        return self._file.read(restore) or start

    def save(self, reached: Progress) -> None:
        arrays = container.arrays_of(_stored(reached)) | {"system": self._system}
        self._file.write({"step": reached.step, "coverage": reached.coverage.ranges}, arrays)


def _stored(progress: Progress) -> Any:
    """In a checkpoint of format 1, a single state stands alone."""
    return progress.states[0] if len(progress.states) == 1 else progress.states
