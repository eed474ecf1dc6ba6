"""The shipped surrogates, and the recipes that `twt train NAME` rebuilds them from."""

import dataclasses
import functools
from collections.abc import Callable
from importlib import resources
from typing import NamedTuple

from .._core.basis import Chebyshev
from .._model.grid import Grid
from .._model.system import System
from ..learn import Recipe, Surrogate, load
from ._hodgkin_huxley import hodgkin_huxley
from ._van_der_pol import van_der_pol


class Shipped(NamedTuple):
    system: Callable[[], System]
    grid: Grid
    recipe: Recipe


# A little wider than the draws of `van_der_pol`, since a network is worst at the edge of its data.
_OSCILLATORS = {
    "params.mu": (0.4, 5.2),
    "params.k": (0.48, 1.52),
    "x0[:, 0]": (-2.05, 2.05),
    "x0[:, 1]": (-1.05, 1.05),
}
_WHOLE_OSCILLATOR = Recipe(
    window=1500,
    basis=Chebyshev(256),
    ranges=_OSCILLATORS | {"coupling.k": (0.0, 2.1)},
    perturbation=0.3,
    buffered=0.2,
    odd=True,
    batch=1024,
    reuse=10,
    learning_rate=4e-3,  # at 0.01, a long run of so deep a network collapses
)

SHIPPED = {
    "van-der-pol": Shipped(
        system=van_der_pol,
        grid=Grid(t1=30.0, steps=1500),
        recipe=Recipe(
            window=25,
            basis=Chebyshev(8),
            ranges=_OSCILLATORS | {"coupling.k": (0.0, 2.4)},
            width=64,
            blocks=4,
            steps=48_000,
            learning_rate=1e-2,
        ),
    ),
    "van-der-pol-whole": Shipped(
        system=van_der_pol,
        grid=Grid(t1=30.0, steps=1500),
        recipe=dataclasses.replace(
            _WHOLE_OSCILLATOR,
            width=192,
            blocks=8,
            steps=20_000,
            segments=Recipe(
                window=25,
                basis=Chebyshev(8),
                width=24,
                blocks=6,
                steps=160_000,
                reuse=8,
                learning_rate=6e-3,
            ),
        ),
    ),
    "van-der-pol-mlp": Shipped(
        system=van_der_pol,
        grid=Grid(t1=30.0, steps=1500),
        recipe=dataclasses.replace(
            _WHOLE_OSCILLATOR,
            width=160,
            blocks=10,
            steps=14_000,
            penalty="power",
            penalty_weight=0.03,
            penalty_bound=0.6,
            penalty_start=0.6,
        ),
    ),
    "hodgkin-huxley": Shipped(
        system=hodgkin_huxley,
        grid=Grid(t1=100.0, steps=1000),
        recipe=Recipe(
            window=1000,
            ranges={
                "params.amplitude[0]": (8.0, 14.0),
                "params.amplitude[1]": (0.0, 0.0),
                "coupling.W[1, 0]": (0.0, 1.3),
                "coupling.W[1, 1]": (-0.05, 1.7),
            },
            perturbation=0.07,
            buffered=0.3,
            substeps=4,
            width=288,  # spikes at any time need as many principal components
            blocks=3,
            steps=14_000,
            reuse=32,
            learning_rate=5e-3,
            # Unpenalised, it reads its output off the feedback, and I − J turns singular.
            penalty="power",
            penalty_weight=0.06,
            penalty_bound=0.35,
        ),
    ),
}


@functools.cache
def surrogate(name: str) -> Surrogate:
    """A trained operator for one of the example systems.

    Args:
        name: `"van-der-pol"` works in windows of 25 steps of 0.02, and `"van-der-pol-whole"` on
            `Grid(t1=30, steps=1500)` at once. `"van-der-pol-mlp"` does the same with the paper's
            kind of network, which is faster and less exact. All are for `mu` from 0.5 to 5.
            `"hodgkin-huxley"` works on `Grid(t1=100, steps=1000)` at once, for `amplitude` from 8
            to 14 and `recurrence` up to 5.

    Returns:
        The `twt.learn.Surrogate`.

    Raises:
        ValueError: No surrogate has that name.

    Examples:
        >>> twt.systems.surrogate("van-der-pol").window
        25
    """
    if name not in SHIPPED:
        raise ValueError(f"`name` must be one of {list(SHIPPED)}, got {name!r:.80}.")
    file = resources.files("twt.systems") / "weights" / f"{name}.safetensors"
    with resources.as_file(file) as path:
        return load(path)
