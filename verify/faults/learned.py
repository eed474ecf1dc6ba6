"""Operators that are learned badly, or in too small a basis."""

from typing import NamedTuple

import jax.numpy as jnp

import twt

from .operators import CUBIC, with_field
from .registry import fault


def projected(n):
    basis = twt.Chebyshev(n)

    def call(dynamics, ts, x0, us, params):
        ys, x1 = CUBIC(dynamics, ts, x0, basis.decode(us, len(ts)), params)
        return basis.encode(ys), x1

    return call


@fault("representation", basis=twt.Chebyshev(2), window=100, without="two_types")
def two_coefficients(*args):
    return projected(2)(*args)


@fault(
    "representation",
    basis=twt.Chebyshev(3),
    learned=True,
    vary=lambda s: {"window": s.grid.steps},
    without="forced",
)
def three_learned_coefficients_for_the_whole_horizon(*args):
    return projected(3)(*args)


class Trained(NamedTuple):
    """Stands for a `Coverage` of any module type: wide, but for the one quantity that is narrow."""

    narrow: str

    def excursions(self, *examples):
        ranges = twt.learn.Coverage.of(*examples).ranges
        ranges = [
            (n, lo, (lo + hi) / 2 - 1e-3) if self.narrow in n else (n, lo, hi)
            for n, lo, hi in ranges
        ]
        return twt.learn.Coverage(tuple(ranges)).excursions(*examples)


@fault("coverage", learned=True, coverage=Trained("u[0]"), without="spiking")
def trained_on_weaker_drives(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, jnp.tanh(us), params)


@fault("coverage", learned=True, coverage=Trained("x0"), without="oscillating")
def trained_on_other_states(dynamics, *args):
    return CUBIC(with_field(dynamics, jnp.tanh), *args)


@fault("accuracy", learned=True, coverage=Trained("nothing"), without="two_types")
def underfitted(dynamics, *args):
    return CUBIC(with_field(dynamics, lambda rate: 0.85 * rate), *args)


@fault("accuracy", learned=True, without="forced")
def biased(dynamics, *args):
    return CUBIC(with_field(dynamics, lambda rate: rate + 0.3), *args)
