"""Delays in JAX: the history of a solve, and apart from it that of the monolithic reference."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import cast
from .._base.trees import add, replaced
from .._model.delays.history import History, Recall, Stencils
from .._model.delays.taps import Recalled, Taps, has_delays, taps_of
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.system import System
from .axes import Waveforms, from_time_major, to_time_major
from .failure import raise_if

_NODES = 4  # of the reference's polynomials


def checked_taps(system: System, throw: bool) -> Taps:
    taps = taps_of(system)
    invalid = taps.is_invalid()
    # In the weights, since only a result that is used raises.
    weights = taps.weights * jnp.where(invalid, jnp.nan, 1).astype(taps.weights.dtype)
    message = (
        "A delay is negative, not finite or above a Linear's `max_delay`. Clip it to its range."
    )
    return replaced(taps, weights=raise_if(weights, invalid, message) if throw else weights)


def sources_along(taps: Taps, ts: Array, ys: Waveforms) -> Float[Array, "points sources channels"]:
    return jax.vmap(taps.read, (0, 1))(ts, ys)


def inputs_in_window(system: System, recall: Recall | None, ts: Array, ys: Waveforms) -> Waveforms:
    """The coupling at each of `ts`. `recall` is `None` if it has no delays."""
    if recall is None:
        return from_time_major(jax.vmap(Modules(system).couple)(ts, to_time_major(ys)))
    taps = recall.stencils.taps
    us = from_time_major(taps.as_inputs(recall.sums(sources_along(taps, ts, ys))))
    if taps.direct is None:
        return us
    return add(us, 1.0, inputs_in_window(replaced(system, coupling=taps.direct), None, ts, ys))


def _blank(system: System, taps: Taps, length: int) -> Float[Array, "length sources channels"]:
    modules, t = Modules(system), jnp.zeros((), Modules(system).dtype)
    one = jax.eval_shape(lambda: taps.read(t, modules.first_guess(t, modules.groups)))
    return jnp.zeros((length, *one.shape), t.dtype)


def empty_history(system: System, grid: Grid, length: int, throw: bool = False) -> History:
    taps = checked_taps(system, throw)
    return History(Stencils.of(taps, grid.dt, grid.steps), _blank(system, taps, length))


def recall_along(
    system: System, grid: Grid, ys: Waveforms, start: Any, points: int
) -> Recall | None:
    """For the window from sample `start` of `ys`, which begin with the grid."""
    if not has_delays(system):
        return None
    taps, dtype = taps_of(system), Modules(system).dtype
    ts = grid.ts(dtype)[: next(iter(ys.values())).shape[1]]
    samples = sources_along(taps, ts, cast(ys, dtype))
    return History(Stencils.of(taps, grid.dt, grid.steps), samples).recall(start, points)


def frozen(system: System, grid: Grid, known: Array, sources: Array) -> System:
    """An ordinary system whose taps sum to `known` at `sources`. Short delays pass on a change."""
    taps = taps_of(system)
    shares = jnp.maximum(1 - taps.delays / grid.dt, 0)
    present = taps.collect((shares[:, None] * sources[taps.sources])[None])[0]
    return replaced(system, coupling=Recalled(taps, known - present, shares))


class Past(eqx.Module):
    """What the reference remembers: the sources after each step of `h`, in a ring.

    With `P` the polynomial through those, a stage reads `P(t − τ) + θ (y − P(t))`, where `y` is its
    own output and `θ = max(0, 1 − τ / h)`. So a delay of zero is none, and RK4 keeps its order.
    """

    taps: Taps
    nodes: Float[Array, "length sources channels"]
    last: Int[Array, ""]  # the number of the latest node
    h: float = eqx.field(static=True)

    @staticmethod
    def empty(system: System, h: float, length: int, throw: bool) -> "Past":
        taps = checked_taps(system, throw)
        return Past(taps, _blank(system, taps, length), jnp.int32(-1), h)

    def holding(self, ring: tuple[Array, Array]) -> "Past":
        return replaced(self, nodes=ring[0], last=ring[1])

    def then(self, t: Array, ys: dict[str, Array]) -> tuple[Array, Array]:
        """The ring with one more node. A loop carries only that, since the rest is constant."""
        nodes = self.nodes.at[(self.last + 1) % len(self.nodes)].set(self.taps.read(t, ys))
        return nodes, self.last + 1

    def at_the_start(self, system: System) -> System:
        """Every source has always had its present value, unless it has a `before`."""
        return self._with(system, 0.0, jnp.zeros((), self.nodes.dtype), 1)

    def at(self, system: System, fraction: float) -> System:
        """The system at that fraction of the step from the latest node."""
        lags = self.taps.delays / self.h
        shares = jnp.where(lags < 1, 1 - lags, 0)
        known = self._read(fraction - lags) - shares[:, None] * self._read(fraction + 0 * lags)
        return self._with(system, fraction, known, shares)

    def _with(self, system: System, fraction: float, known: Array, shares: Any) -> System:
        taps = self.taps
        shares = jnp.broadcast_to(jnp.asarray(shares, known.dtype), taps.delays.shape)
        known = jnp.broadcast_to(known, (len(shares), self.nodes.shape[2]))
        if taps.before is not None:
            # The mean over the stage's own part of the step, so that the jump has a derivative.
            ahead = taps.delays / self.h - jnp.maximum(self.last, 0) - fraction
            part = {0.0: (0, 1 / 6), 0.5: (-1 / 3, 2 / 3), 1.0: (-1 / 6, 1 / 6)}[fraction]
            early = jnp.where(~taps.has_before, 0, jnp.clip((ahead - part[0]) / part[1], 0, 1))
            known = known + early[:, None] * (taps.before[:, None] - known)
            shares = shares * (1 - early)
        return replaced(system, coupling=Recalled(taps, taps.collect(known[None])[0], shares))

    def _read(self, offsets: Float[Array, " taps"]) -> Float[Array, "taps channels"]:
        """By Neville's scheme, `offsets` steps from the latest node. Nothing precedes node 0."""
        offsets = jnp.where(offsets < -self.last, -self.last, offsets)
        first = jnp.maximum(
            jnp.minimum(jnp.floor(offsets) - 1, 1 - _NODES), jnp.minimum(-self.last, 1 - _NODES)
        )
        numbers = jnp.maximum(self.last + first.astype(jnp.int32) + np.arange(_NODES)[:, None], 0)
        values, x = (
            self.nodes[numbers % len(self.nodes), self.taps.sources],
            (offsets - first)[:, None],
        )
        for degree in range(1, _NODES):
            values = [
                low + (x - n) / degree * (high - low)
                for n, (low, high) in enumerate(itertools.pairwise(values))
            ]
        return values[0]
