"""Saving a run so that it can be resumed."""

import dataclasses
import json
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._data.coverage import Coverage, coverage_from_json
from .._data.source import ExampleSource
from .._recipe import Recipe, to_json
from . import container
from .weights import format_of

_KIND = "checkpoint"
_SAME_SYSTEM = 1e-4  # relative; what round-off may do to the statistics of a float32 run


class Progress(NamedTuple):
    step: int
    state: PyTree
    coverage: Coverage


def _settings(source: ExampleSource, recipe: Recipe) -> dict[str, Any]:
    problem = {"grid": dataclasses.asdict(source.grid), "module": source.module}
    return json.loads(json.dumps(to_json(recipe) | problem))


def _system(source: ExampleSource) -> dict[str, np.ndarray]:
    """Numbers that change with the equation, its values or the coupling."""
    spreads = [(s.x_spread, s.u_spread, s.y_spread) for s in source.scales.values()]
    leaves = jax.tree.leaves((source.ranges, spreads))
    return {"system": np.concatenate([np.ravel(leaf) for leaf in leaves])}


def write_checkpoint(
    path: str | os.PathLike[str], progress: Progress, source: ExampleSource, recipe: Recipe
) -> None:
    header = {
        "settings": _settings(source, recipe),
        "step": progress.step,
        "coverage": progress.coverage.ranges,
    }
    arrays = container.arrays_of(progress.state) | _system(source)
    container.write(path, _KIND, header, arrays, format_of(recipe))


def read_checkpoint(
    path: str | os.PathLike[str], like: PyTree, source: ExampleSource, recipe: Recipe
) -> Progress:
    try:
        header, arrays = container.read(path, _KIND)
        if header["format"] != format_of(recipe):
            raise ValueError("it is from a run with another form")
        settings = _settings(source, recipe)
        if changed := [key for key in settings if header["settings"].get(key) != settings[key]]:
            raise ValueError(f"it is from a run with another {', '.join(changed)}")
        theirs, ours = arrays.pop("system"), _system(source)["system"]
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, _SAME_SYSTEM, 0):
            raise ValueError("it is from a run on another system")
        state = container.fill(like, arrays)
    except ValueError as error:
        raise ValueError(
            f"Cannot resume from {os.fspath(path)!r}: {error}. Repeat the call that wrote it, or "
            "delete it to start afresh."
        ) from error
    return Progress(
        step=header["step"], state=state, coverage=coverage_from_json(header["coverage"])
    )
