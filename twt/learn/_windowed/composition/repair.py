"""Training again, in another way, while a surrogate is right alone and wrong in its system."""

import dataclasses
import math
import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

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
_SHORTER, _PENALTY = "a shorter window", "a penalty on ρ"
_OWN_DATA, _MORE_DATA = "data from its own solves", "more such data"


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


def _next(
    last: WindowedSurrogate, own: Examples | None, source: ExampleSource, may_shorten: bool
) -> _Attempt:
    """`own` are the examples from earlier solves that `last` has learned."""
    recipe, (error, rho, done) = last.recipe, _coupled(last)
    is_unstable, half = error is None or rho > SAFE_GAIN, nearest_window(last.grid, last.window / 2)
    if may_shorten and half < last.window and (is_unstable or own):
        return _Attempt(dataclasses.replace(recipe, window=half), None, (_SHORTER,))
    more = own_examples(last, source)
    if not own:
        return _Attempt(recipe, more, (*done, _OWN_DATA))
    own, layout = jax.tree.map(lambda *parts: np.concatenate(parts), own, more), last.model.layout
    is_square = source.module == SINGLE_TYPE and layout.inputs == layout.outputs
    if not (is_unstable and is_square and recipe.penalty is None):
        return _Attempt(recipe, own, (*done, _MORE_DATA))
    bound = SAFE_GAIN / (predict_boundary(source.system, last.grid, last).coupling_norm or 1)
    recipe = dataclasses.replace(recipe, penalty="power", penalty_bound=bound)
    return _Attempt(recipe, own, (*done, _PENALTY))


def repaired(
    first: WindowedSurrogate,
    source: ExampleSource,
    may_shorten: bool,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> WindowedSurrogate:
    """The best of `first` and its repairs, measured. Whole trajectories are only measured."""
    found, own = [with_coupled(first, source)], None
    files = [checkpoint and f"{os.fspath(checkpoint)}.repair{n + 1}" for n in range(_REPAIRS)]
    for file in [] if source.whole else files:
        if _composes(found[-1]):
            break
        attempt = _next(found[-1], own, source, may_shorten)
        if progress:
            print(f"Coupled: {found[-1].coupled}. Trying {attempt.repairs[-1]}.", file=sys.stderr)
        if attempt.recipe.window != source.window:
            source = source.following(attempt.recipe)
        own = attempt.own
        training = windowed_training(source, attempt.recipe, own)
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
