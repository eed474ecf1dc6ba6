"""A whole trajectory by multiple shooting, unrolled into a fixed stack of layers.

One network guesses the states. Another maps a short segment's first state to its last. Each layer
is a step of Newton's method that makes neighbouring segments meet, at all joints at once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._base.precision import full_precision
from ..._model.grid import Grid
from .._recipe import Recipe
from .._windowed.model import Layout, Model
from .shear import Shear
from .taper import taper

_LAYERS = 20  # with 12, a stiff module under a solver's first iterates often stays unconverged
# How far a layer trusts its linearisation, in spreads. The sheared states are nearer to linear.
_REACH, _SHEARED_REACH = 0.2, 2.0

# The segments are on the last axis, so that tiny blocks vectorise.
Ends = Float[Array, "states segments"]
Blocks = Float[Array, "states columns segments"]


class ShootingModel(eqx.Module):
    """Takes and returns what a whole-trajectory `Model` does."""

    guess: Model  # whose outputs are the states
    segment: Model
    shear: Shear
    reach: Float[Array, "layers states"]
    usual_inputs: Float[Array, "2 inputs"]  # the lowest and the highest, but for outliers
    grid: Grid = eqx.field(static=True)
    recipe: Recipe = eqx.field(static=True)

    @property
    def layout(self) -> Layout:
        return dataclasses.replace(self.guess.layout, outputs=self.segment.layout.outputs)

    @property
    def layouts(self) -> dict[str, Layout]:
        return {"layout": self.guess.layout, "segment": self.segment.layout}

    @full_precision
    def __call__(
        self, start: Array, x0: Array, params: PyTree, us: Float[Array, "size inputs"]
    ) -> tuple[Float[Array, "size outputs"], None]:
        basis, points, short = self.recipe.basis, self.grid.steps + 1, self.recipe.segments
        assert short is not None and short.window is not None
        samples = np.arange(0, self.grid.steps, short.window)[:, None] + np.arange(short.window + 1)
        starts = start + jnp.asarray(samples[:, 0] * self.grid.dt, start.dtype)
        drive = basis.decode(us, points)
        drives = jax.vmap(short.basis.encode)(drive[samples])
        to_ends = jax.vmap(functools.partial(self.shear.apply, params=params), out_axes=1)
        to_states = jax.vmap(functools.partial(self.shear.invert, params=params), in_axes=1)

        def shoot(ends: Ends) -> Any:
            x0s = jnp.concatenate([x0[None], jnp.clip(to_states(ends)[:-1], *self.shear.bounds)])
            return jax.vmap(self.segment, (0, 0, None, 0))(starts, x0s, params, drives)

        def gaps(ends: Ends) -> Ends:
            return to_ends(shoot(ends)[1]) - ends

        def close(gaps: Callable[[Ends], Ends], _: Ends) -> Ends:
            # A solver's iterates have spikes, which would spoil the guess at all times.
            tamed = basis.encode(jnp.clip(drive, *self.usual_inputs))
            guess = basis.decode(self.guess(start, x0, params, tamed)[0], points)[samples[:, -1]]
            return jax.lax.scan(functools.partial(_layer, gaps), to_ends(guess), self.reach)[0]

        # The derivative is that of the closed trajectory. Through the layers it costs many times as
        # much, and is so rough where they have not converged that a coupled solve cycles.
        ends = jax.lax.custom_root(gaps, jnp.zeros((len(x0), len(starts)), x0.dtype), close, _undo)
        ys = jax.vmap(short.basis.decode, (0, None))(shoot(ends)[0], samples.shape[1])
        joined = jnp.concatenate([ys[0, :1], jax.lax.collapse(ys[:, 1:], 0, 2)])
        return taper(basis, basis.encode(joined)), None


def default_reach(states: int) -> Float[Array, "layers states"]:
    reach = np.where(np.arange(states) < states // 2, _REACH, _SHEARED_REACH)
    return jnp.asarray(np.tile(reach, (_LAYERS, 1)), jnp.float32)


def _layer(gaps: Callable[[Ends], Ends], ends: Ends, reach: Array) -> tuple[Ends, None]:
    """Close each joint's own gap, and carry the earlier ones forward as far as `reach`."""
    gap, linearised = jax.linearize(gaps, ends)
    carried = _undo(linearised, -gap) - gap
    limited = carried / jnp.sqrt(1 + jnp.sum((carried / reach[:, None]) ** 2, axis=0))
    return ends + gap + jnp.nan_to_num(limited), None  # an unstable guess can overflow float32


def _undo(linearised: Callable[[Ends], Ends], change: Ends) -> Ends:
    """The `δ` that changes the gaps by `change`: `δᵢ = Aᵢ δᵢ₋₁ − changeᵢ`, by a parallel scan."""

    def column(unit: Array) -> Ends:
        everywhere = jnp.broadcast_to(unit[:, None], change.shape)
        return linearised(everywhere) + everywhere

    # A loop over the levels, since `associative_scan` compiles each of them apart.
    def double(carry: Any, distance: Array) -> Any:
        a, b = carry
        return (_product(a, _earlier(a, distance)), b + _product(a, _earlier(b, distance))), None

    slopes = jax.vmap(column, out_axes=1)(jnp.eye(len(change), dtype=change.dtype))
    distances = 2 ** jnp.arange(math.ceil(math.log2(change.shape[1])))
    return jax.lax.scan(double, (slopes, -change[:, None]), distances)[0][1][:, 0]


def _product(a: Blocks, b: Blocks) -> Blocks:
    first, *rest = (a[:, k, None] * b[k] for k in range(len(b)))
    return sum(rest, first)


def _earlier(a: Blocks, distance: Array) -> Blocks:
    count = a.shape[2]
    padded = jnp.pad(a, ((0, 0), (0, 0), (count, 0)))
    return jax.lax.dynamic_slice_in_dim(padded, count - distance, count, axis=2)
