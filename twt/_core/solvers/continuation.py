"""Continuation in the strength of the coupling, for a solver that cycles.

It solves `x = a + s (F(x) − a)` for a strength `s` that rises from 0, where the solution is the
guess `a`, to 1. The modules thus see a share `s` of each other's departure from the guess. From a
guess of zero, that is a linear coupling scaled by `s`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._base.trees import add, select, subtract, times, zeros_like

STAGE_STEPS = 12  # iterations after which a shorter stride is the better bet
STAGE_RTOL = 1e-4  # loose, since a stage serves only as the next one's guess

_FIRST_STRIDE = 0.25
_SHORTEST_STRIDE = 2.0**-9  # a path that needs less has turned back, and cannot be followed in `s`
_EASY = 4  # iterations of a stage after which the stride doubles
_BUDGET = 4  # iterations of all stages, as a multiple of the solver's `max_steps`


class Path(NamedTuple):
    """The last stage that converged, and the way on from it."""

    strength: Array
    offset: PyTree  # of its solution from the guess
    slope: PyTree  # of the secant through the last two stages
    stride: Array
    iterations: Array

    @staticmethod
    def start(guess: PyTree) -> "Path":
        zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(guess)))
        return Path(
            strength=zero,
            offset=zeros_like(guess),
            slope=zeros_like(guess),
            stride=zero + _FIRST_STRIDE,
            iterations=jnp.int32(0),
        )

    @property
    def target(self) -> Array:
        """The strength of the next stage."""
        return jnp.minimum(self.strength + self.stride, 1)

    def predict(self) -> PyTree:
        return add(self.offset, self.target - self.strength, self.slope)

    def after(self, offset: PyTree, converged: Array, iterations: Array) -> "Path":
        """The path after an attempt at `target`."""
        stride = self.target - self.strength
        counted = self._replace(iterations=self.iterations + iterations)
        advanced = counted._replace(
            strength=self.target,
            offset=offset,
            slope=times(1 / stride, subtract(offset, self.offset)),
            stride=jnp.where(iterations <= _EASY, 2 * stride, stride),
        )
        return select(converged, advanced, counted._replace(stride=stride / 2))

    def is_open(self, max_steps: int) -> Array:
        affordable = self.iterations + STAGE_STEPS <= _BUDGET * max_steps
        return affordable & (self.stride >= _SHORTEST_STRIDE)
