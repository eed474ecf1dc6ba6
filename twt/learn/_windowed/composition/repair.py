"""Training again, in another way, while a surrogate is right alone and wrong in its system."""

import dataclasses
import math
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ...._core.contraction.boundary import predict_boundary
from ...._model.modules import SINGLE_TYPE
from ..._recipe import Recipe
from ..._surrogate import Coupled
from ..data.examples import Examples
from ..data.source import ExampleSource
from ..surrogate import WindowedSurrogate
from ..training.stages import windowed_training
from .fixed_points import own_examples
from .measure import with_coupled
from .window import SAFE_GAIN, nearest_window

_REPAIRS = 2  # each costs as much as the first training
_ENOUGH = 0.01  # a coupled error that needs none
_AMPLIFIED = 3  # times the held-out error: up to there, it is accuracy that lacks
_SHORTER, _OWN_DATA, _PENALTY = "a shorter window", "data from its own solves", "a penalty on ρ"


class _Attempt(NamedTuple):
    recipe: Recipe
    own: Examples | None
    repairs: tuple[str, ...]


def _coupled(surrogate: WindowedSurrogate) -> Coupled:
    assert surrogate.coupled is not None
    return surrogate.coupled


def _error(surrogate: WindowedSurrogate) -> float:
    error = _coupled(surrogate).error
    return math.inf if error is None else error


def _composes(surrogate: WindowedSurrogate) -> bool:
    return _error(surrogate) <= max(_ENOUGH, _AMPLIFIED * surrogate.held_out.median)


def _next(last: WindowedSurrogate, source: ExampleSource, may_shorten: bool) -> _Attempt | None:
    recipe, (error, rho, done) = last.recipe, _coupled(last)
    is_unstable, half = error is None or rho > SAFE_GAIN, nearest_window(last.grid, last.window / 2)
    if may_shorten and half < last.window and (is_unstable or _OWN_DATA in done):
        return _Attempt(dataclasses.replace(recipe, window=half), None, (_SHORTER,))
    if _OWN_DATA not in done:
        return _Attempt(recipe, own_examples(last, source), (*done, _OWN_DATA))
    layout = last.model.layout
    is_square = source.module == SINGLE_TYPE and layout.inputs == layout.outputs
    if is_unstable and is_square and recipe.penalty is None:
        norm = predict_boundary(source.system, source.grid, last, iterations=4).coupling_norm
        bounded = dataclasses.replace(
            recipe, penalty="power", penalty_bound=SAFE_GAIN / (norm or 1)
        )
        return _Attempt(bounded, own_examples(last, source), (*done, _PENALTY))
    return None


def repaired(
    first: WindowedSurrogate,
    source_for: Callable[[Recipe], ExampleSource],
    may_shorten: bool,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> WindowedSurrogate:
    """The best of `first` and its repairs, measured. Whole trajectories are only measured."""
    source = source_for(first.recipe)
    found = [with_coupled(first, source)]
    files = [checkpoint and f"{os.fspath(checkpoint)}.repair{n + 1}" for n in range(_REPAIRS)]
    for file in [] if source.whole else files:
        if _composes(found[-1]) or not (attempt := _next(found[-1], source, may_shorten)):
            break
        if progress:
            print(f"Coupled: {found[-1].coupled}. Trying {attempt.repairs[-1]}.", file=sys.stderr)
        source = source_for(attempt.recipe)
        training = windowed_training(source, attempt.recipe, attempt.own)
        found.append(with_coupled(training.run(file or None, progress), source, attempt.repairs))
    for file in filter(None, files):
        Path(file).unlink(missing_ok=True)
    best = min(found, key=_error)
    if progress:
        print(f"Coupled: {best.coupled}.", file=sys.stderr)
    if not _composes(best):
        warnings.warn(_advice(best, source.whole), stacklevel=3)
    return best


def _advice(surrogate: WindowedSurrogate, is_whole: bool) -> str:
    coupled = _coupled(surrogate)
    if coupled.error is not None and coupled.rho <= SAFE_GAIN:
        remedy = (
            "The system magnifies small errors. Raise `steps` or `width`, narrow `ranges`, or "
            "shorten the horizon. No surrogate follows a chaotic system for long"
        )
    elif is_whole:
        remedy = "Leave out `window`, or take penalty='power'"
    elif surrogate.window > 1:
        remedy = f"Take a `window` of fewer than {surrogate.window} steps, or raise `steps`"
    else:
        remedy = "Refine the grid, or raise `steps`"
    return (
        f"This surrogate does not compose. Alone it is {100 * surrogate.held_out.median:.2g}% "
        f"wrong, but in the given system: {coupled}. {remedy}."
    )
