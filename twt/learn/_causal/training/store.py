"""What a checkpoint of the causal form holds: a box's runs, and the optimiser."""

import os
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from ..._storage import container
from ..._storage.checkpoint import Checkpoint


class Run(NamedTuple):
    us: Float[np.ndarray, "samples inputs"]
    ys: Float[np.ndarray, "samples outputs"]
    values: Float[np.ndarray, " values"]


class Store:
    """It is written whole after each change. Without a path it lives in memory.

    Attributes:
        runs: The runs of the box that succeeded, by their number.
    """

    def __init__(self, path: str | os.PathLike[str] | None, settings: dict[str, Any]) -> None:
        """`settings` is all that decides whether the stored work still applies."""
        self._file = Checkpoint(path, container.CAUSAL, settings)
        self.runs: dict[int, Run] = {}
        self._descent: dict[str, Any] = {}
        self._optimiser: container.Arrays = {}
        self._file.read(self._restore)
        self.save()  # so that an unwritable path fails before the work and not after it

    def _restore(self, header: dict[str, Any], arrays: container.Arrays) -> None:
        for number, failure in header["runs"].items():
            if not failure:  # the format can hold the text of an error in place of a run
                fields = (arrays.pop(f"run.{number}.{field}") for field in Run._fields)
                self.runs[int(number)] = Run(*fields)
        self._descent, self._optimiser = header["descent"], arrays

    def save(self) -> None:
        if self._file.path is None:
            return
        arrays = container.arrays_of({"run": self.runs}, np.float64) | self._optimiser
        self._file.write({"runs": dict.fromkeys(self.runs), "descent": self._descent}, arrays)

    def descent(self, problem: str, first: PyTree) -> tuple[int, PyTree]:
        """The step and the state that were reached on `problem`, or else 0 and `first`.

        Of a list of states, which may grow from call to call, the later ones may not be stored yet.
        """
        arrays = container.arrays_of(first)
        stored = {name: array for name, array in self._optimiser.items() if name in arrays}
        fits = stored and all(array.shape == arrays[name].shape for name, array in stored.items())
        if self._descent.get("problem") != problem or not fits:
            self._optimiser = {}
            return 0, first
        return self._descent["step"], container.fill(first, arrays | stored)

    def save_descent(self, problem: str, step: int, state: PyTree) -> None:
        arrays = container.arrays_of(state)
        if all(np.isfinite(array).all() for array in arrays.values()):  # or it could not be read
            self._descent = {"problem": problem, "step": step}
            self._optimiser |= arrays
            self.save()
