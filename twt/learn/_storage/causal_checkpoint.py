"""Checkpoints of the causal form, which are of format 2: a box's runs, and the optimiser."""

import json
import os
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from . import container

_KIND = "checkpoint"


class Run(NamedTuple):
    us: Float[np.ndarray, "samples inputs"]
    ys: Float[np.ndarray, "samples outputs"]
    values: Float[np.ndarray, " values"]


class CausalCheckpoint:
    """It is written whole after each change. Without a path it lives in memory.

    Attributes:
        runs: The runs of the box that succeeded, by their number.
    """

    def __init__(self, path: str | os.PathLike[str] | None, settings: dict[str, Any]) -> None:
        """`settings` is all that decides whether the stored work still applies."""
        self._path, self._settings = path, json.loads(json.dumps(settings))
        self.runs: dict[int, Run] = {}
        self._descent: dict[str, Any] = {}
        self._optimiser: container.Arrays = {}
        if path is not None and os.path.exists(path):
            try:
                self._read(path)
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                raise ValueError(
                    f"Cannot resume from {os.fspath(path)!r}: {error}. Repeat the call that wrote "
                    "it, or delete it to start afresh."
                ) from error
        self.save()  # so that an unwritable path fails before the work and not after it

    def _read(self, path: str | os.PathLike[str]) -> None:
        header, arrays = container.read(path, _KIND)
        if header["format"] == 1:
            raise ValueError("it is from a run with another form")
        ours, theirs = self._settings, header["settings"]
        if changed := [key for key in ours if theirs.get(key) != ours[key]]:
            raise ValueError(f"it is from a run with other {', '.join(changed)}")
        for number, failure in header["runs"].items():
            if not failure:  # the format can hold the text of an error in place of a run
                fields = (arrays.pop(f"run.{number}.{field}") for field in Run._fields)
                self.runs[int(number)] = Run(*fields)
        self._descent, self._optimiser = header["descent"], arrays

    def save(self) -> None:
        if self._path is None:
            return
        arrays = container.arrays_of({"run": self.runs}, np.float64) | self._optimiser
        numbers = dict.fromkeys(self.runs)
        header = {"settings": self._settings, "runs": numbers, "descent": self._descent}
        container.write(self._path, _KIND, header, arrays, 2)

    def descent(self, problem: str, first: PyTree) -> tuple[int, PyTree]:
        """The step and the state that were reached on `problem`, or else 0 and `first`."""
        shapes = {name: array.shape for name, array in container.arrays_of(first).items()}
        if self._descent.get("problem") != problem or shapes != {
            n: a.shape for n, a in self._optimiser.items()
        }:
            return 0, first
        return self._descent["step"], container.fill(first, self._optimiser)

    def save_descent(self, problem: str, step: int, state: PyTree) -> None:
        arrays = container.arrays_of(state)
        if all(np.isfinite(array).all() for array in arrays.values()):  # or it could not be read
            self._descent, self._optimiser = {"problem": problem, "step": step}, arrays
            self.save()
