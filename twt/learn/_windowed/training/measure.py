"""What a surrogate records about its data and its error."""

import functools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._coverage import Coverage, union
from ..._surrogate import HeldOut, summarise
from ..data.examples import Examples
from ..data.source import ExampleSource
from .streams import Stream, key_for

_DECODED_SAMPLES = 2**22  # at once
_HELD_OUT = 2048  # examples
_NEGLIGIBLE = 1e-3  # an output this much smaller than usual has no meaningful relative error


def coverage_of(examples: Examples, source: ExampleSource, forced: bool) -> Coverage:
    def part(e: Examples) -> Coverage:
        return Coverage.of(e.x0, source.samples(e.us), e.params, e.starts if forced else None)

    size = max(1, _DECODED_SAMPLES // source.window)
    parts = (part(examples[n : n + size]) for n in range(0, len(examples), size))
    return functools.reduce(union, parts)


@eqx.filter_jit
def _predict(model: PyTree, examples: Examples) -> Array:
    return jax.vmap(model)(examples.starts, examples.x0, examples.params, examples.us)[0]


def held_out_error(model: PyTree, source: ExampleSource, seed: int) -> HeldOut:
    examples = source.draw(key_for(Stream.HELD_OUT, seed), _HELD_OUT)
    reference, found = source.samples(examples.ys), source.samples(_predict(model, examples))
    error, size = (np.linalg.norm(ys, axis=(1, 2)) for ys in (found - reference, reference))
    significant = size > _NEGLIGIBLE * np.sqrt(np.mean(size**2))
    return summarise(error[significant] / size[significant])
