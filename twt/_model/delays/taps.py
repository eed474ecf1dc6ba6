"""The delayed part of a coupling: `u[row] += weight * y[source](t − delay)` for each tap."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import cast, is_traced, namespace, plain_floats, refuse_complex
from ..._base.precision import full_precision
from ..._base.trees import replaced
from ..grid import Grid
from ..modules import SINGLE_TYPE, Modules

Ports = dict[str, Any]  # by type, each (modules, ports) after any leading axes
STENCIL = 4  # samples that a delayed value is read from
_CHUNK = 16  # samples: a delay that changes by less seldom compiles again


class Taps(eqx.Module):
    """Sources and rows are modules for `Linear`, and single ports for a wiring.

    Attributes:
        rows: `None` if `weights` is a matrix. Its taps are then its entries, or else its columns.
        before: What each source is before the start, if it `has_before`. Else its first value.
        inputs: Of a wiring, how many each module has.
        longest: A bound on the delays, if the user has given one.
        direct: The coupling without the taps, if anything is left of it.
        feeds_at_once: Whether `direct` reads any output.
        signals: From `(t, ys)` to the sources, if those are not the outputs of one type.
    """

    sources: Int[Any, " taps"]
    delays: Float[Any, " taps"]
    weights: Any
    rows: Int[Any, " taps"] | None = None
    before: Float[Any, " taps"] | None = None
    has_before: Any = False
    inputs: tuple[tuple[str, int], ...] = eqx.field(default=(), static=True)
    row_count: int = eqx.field(default=0, static=True)
    longest: float | None = eqx.field(default=None, static=True)
    direct: Any = None
    feeds_at_once: bool = eqx.field(default=False, static=True)
    signals: Callable[..., Any] | None = None

    def read(self, t: Any, ys: Ports) -> Float[Any, "sources channels"]:
        return ys[SINGLE_TYPE] if self.signals is None else self.signals(t, ys)[:, None]

    @full_precision
    def collect(self, tapped: Float[Any, "points taps channels"]) -> Any:
        """The weighted sums, as `(points, rows, channels)`."""
        xp, (points, taps, channels) = namespace(tapped), tapped.shape
        if self.rows is None and taps == self.row_count:
            return xp.asarray(self.weights) @ tapped
        if self.rows is None:
            terms = tapped.reshape(points, *self.weights.shape, channels)
            return (terms * self.weights[..., None]).sum(2)
        sums = xp.zeros((points, self.row_count, channels), tapped.dtype)
        if xp is jnp:
            return sums.at[:, self.rows].add(self.weights[:, None] * tapped, mode="drop")
        np.add.at(sums.swapaxes(0, 1), self.rows, (self.weights[:, None] * tapped).swapaxes(0, 1))
        return sums

    def as_inputs(self, sums: Float[Any, "*points rows channels"]) -> Ports:
        if not self.inputs:
            return {SINGLE_TYPE: sums}
        ends = np.cumsum([count for _, count in self.inputs]).tolist()
        pairs = zip(self.inputs, ends, strict=True)
        return {key: sums[..., end - n : end, :].swapaxes(-1, -2) for (key, n), end in pairs}

    def shortest(self) -> Any:
        """The shortest delay with which any output acts."""
        xp, is_shared = namespace(self.delays), self.delays.size != self.weights.size
        delays = (
            self.delays if is_shared else xp.where(self.weights.ravel() == 0, np.inf, self.delays)
        )
        return delays.min(initial=0 if self.feeds_at_once else np.inf)

    def memory(self, grid: Grid) -> int:
        """The samples of `grid` that must be kept."""
        longest = self.longest if is_traced(self.delays) else np.max(self.delays, initial=0)
        steps = grid.steps if longest is None else np.fmin(float(longest) / grid.dt, grid.steps)
        return _CHUNK * math.ceil((max(steps, 0) + STENCIL + 1) / _CHUNK)

    def is_invalid(self) -> Any:
        """Traced delays were not checked when the coupling was built."""
        longest = np.finfo(self.delays.dtype).max if self.longest is None else self.longest
        return ~((self.delays >= 0) & (self.delays <= longest)).all()


class Recalled(eqx.Module):
    """A delayed coupling at one instant, as an ordinary one.

    Attributes:
        known: What the past gives each row.
        shares: Of each source's present value, in what its tap reads.
    """

    taps: Taps
    known: Float[Any, "rows channels"]
    shares: Float[Any, " taps"]

    def __call__(self, t: Any, ys: Any) -> Any:
        taps, by_type = self.taps, ys if isinstance(ys, dict) else {SINGLE_TYPE: ys}
        present = self.shares[:, None] * taps.read(t, by_type)[taps.sources]
        us = taps.as_inputs(self.known + taps.collect(present[None])[0])
        us = us if isinstance(ys, dict) else us[SINGLE_TYPE]
        return us if taps.direct is None else jax.tree.map(jnp.add, us, taps.direct(t, ys))


def has_delays(system: Any) -> bool:
    return getattr(system.coupling, "_has_delays", False)


def taps_of(system: Any) -> Taps:
    """Of a system of equations with delays, in its precision."""
    coupling = cast(system.coupling, Modules(system).dtype)
    return jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, coupling._taps())


def memory_of(system: Any, grid: Grid) -> int:
    """The samples that its delays keep. Call it outside `jit`, where they may still be known."""
    return system.coupling._taps().memory(grid) if has_delays(system) else 0


def without_delays(system: Any) -> Any:
    """For questions of shape and structure, on which delays have no bearing."""
    return replaced(system, coupling=system.coupling._undelayed()) if has_delays(system) else system


def as_delays(value: Any, name: str) -> Any:
    """A new array, checked unless it is traced."""
    if any(map(is_traced, jax.tree.leaves(value))):
        refuse_complex(value, name)
        return jnp.asarray(value, float)
    delays = None if isinstance(value, str | bool) else plain_floats(value, name)
    if delays is None:
        raise ValueError(
            f"`{name}` must hold plain numbers, in the grid's unit, got {value!r:.80}."
        )
    if (bad := delays[~(np.isfinite(delays) & (delays >= 0))]).size:
        raise ValueError(f"`{name}` must be finite and not negative, got {bad[0]:g}.")
    return delays


def not_at_one_instant() -> TypeError:
    return TypeError(
        "A coupling with delays needs past outputs, so it cannot be called as coupling(t, ys). "
        "Give it to twt.System as it is, and move what a wrapper would do into the modules' "
        "`field` and `output`."
    )
