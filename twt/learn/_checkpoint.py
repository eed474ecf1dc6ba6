"""Saving a run so that it can be resumed."""

import dataclasses
import json
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from . import _container
from ._coverage import Coverage
from ._data import Source
from ._optimise import State
from ._recipe import Recipe, to_json
from ._weights import coverage_from_json

_KIND = "checkpoint"
_SAME_SYSTEM = 1e-4  # relative; what round-off may do to the statistics of a float32 run


class Progress(NamedTuple):
    step: int
    state: State
    coverage: Coverage


def _settings(source: Source, recipe: Recipe) -> dict[str, Any]:
    problem = {"grid": dataclasses.asdict(source.grid), "module": source.module}
    return json.loads(json.dumps(to_json(recipe) | problem))


def _system(source: Source) -> dict[str, np.ndarray]:
    """Numbers that change with the equation, its values or the coupling."""
    spreads = [(s.x_spread, s.u_spread, s.y_spread) for s in source.scales.values()]
    leaves = jax.tree.leaves((source.ranges, spreads))
    return {"system": np.concatenate([np.ravel(leaf) for leaf in leaves])}


def write(path: str | os.PathLike[str], progress: Progress, source: Source, recipe: Recipe) -> None:
    header = {
        "settings": _settings(source, recipe),
        "step": progress.step,
        "coverage": progress.coverage.ranges,
    }
    _container.write(path, _KIND, header, _container.arrays_of(progress.state) | _system(source))


def read(path: str | os.PathLike[str], like: State, source: Source, recipe: Recipe) -> Progress:
    try:
        header, arrays = _container.read(path, _KIND)
        settings = _settings(source, recipe)
        if changed := [key for key in settings if header["settings"].get(key) != settings[key]]:
            raise ValueError(f"it is from a run with another {', '.join(changed)}")
        theirs, ours = arrays.pop("system"), _system(source)["system"]
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, _SAME_SYSTEM, 0):
            raise ValueError("it is from a run on another system")
        state = _container.fill(like, arrays)
    except ValueError as error:
        raise ValueError(
            f"Cannot resume from {os.fspath(path)!r}: {error}. Repeat the call that wrote it, or "
            "delete it to start afresh."
        ) from error
    return Progress(header["step"], state, coverage_from_json(header["coverage"]))
