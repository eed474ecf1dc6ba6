"""The coupling that `connect` builds."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.host_call import call_on_host
from ..._base.trees import replaced
from ..delays.taps import Taps, not_at_one_instant
from ..grid import Grid
from ..ports import AbstractWiring
from ..system import System
from .signal import Signal, aligned, check_covers, shifted, value_at


class Wiring(AbstractWiring):
    """Each input is `gain * source + offset`.

    Ports are numbered through the modules in the order of `modules`. The sources are all outputs,
    then the drives, and last a zero.

    Attributes:
        late: The number, the delay and the `before` of each drive that `aligned` is to shift.
        tapped: The inputs that read past samples, after `delays` and with the values `before`.
    """

    modules: tuple[tuple[str, int, int], ...] = eqx.field(static=True)  # name, inputs, outputs
    sources: tuple[int, ...] = eqx.field(static=True)
    gains: Float[Any, " inputs"]
    offsets: Float[Any, " inputs"]
    drives: tuple[Signal | Callable[[float], float], ...]
    driven: tuple[str, ...] = eqx.field(static=True)  # the input that each drive feeds
    unwired: tuple[str, ...] = eqx.field(static=True)  # inputs that keep their start values
    late: tuple[tuple[int, float, float | None], ...] = eqx.field(default=(), static=True)
    tapped: tuple[int, ...] = eqx.field(default=(), static=True)
    has_before: tuple[bool, ...] = eqx.field(default=(), static=True)
    delays: Float[Any, " tapped"] | None = None
    before: Float[Any, " tapped"] | None = None

    def __call__(self, t: Any, ys: dict[str, Array]) -> dict[str, Array]:
        if self.tapped or self.late:
            raise not_at_one_instant()
        sources = self._sources(t, ys)
        us = self.gains * sources[np.array(self.sources, int)] + self.offsets
        parts = jnp.split(us, np.cumsum([inputs for _, inputs, _ in self.modules])[:-1])
        return {name: part[None] for (name, _, _), part in zip(self.modules, parts, strict=True)}

    def _sources(self, t: Any, ys: dict[str, Array]) -> Array:
        outputs = jnp.concatenate([ys[name].ravel() for name, _, _ in self.modules])
        t = jnp.asarray(t, outputs.dtype)
        drives = [self._traced_drive(n, t) for n in range(len(self.drives))]
        return jnp.concatenate([outputs, jnp.array([*drives, 0], outputs.dtype)])

    @property
    def _has_delays(self) -> bool:
        return bool(self.tapped)

    def _undelayed(self) -> "Wiring":
        return replaced(self, late=(), tapped=(), has_before=(), delays=None, before=None)

    def _taps(self) -> Taps:
        rows, sources = np.array(self.tapped), np.array(self.sources)
        others, outputs = sources.copy(), sum(count for _, _, count in self.modules)
        others[rows] = -1
        direct = replaced(self._undelayed(), sources=tuple(others.tolist()))
        return Taps(
            sources=sources[rows],
            delays=self.delays,
            weights=self.gains[rows],
            rows=rows,
            before=self.before,
            has_before=np.array(self.has_before),
            inputs=tuple((name, count) for name, count, _ in self.modules),
            row_count=len(sources),
            direct=direct,
            feeds_at_once=bool(((others >= 0) & (others < outputs)).any()),
            signals=direct._sources,
        )

    def _traced_drive(self, n: int, t: Array) -> Array:
        if isinstance(drive := self.drives[n], Signal):
            return value_at(drive, t)
        sample = eqx.Partial(_sample, drive, self.driven[n])
        result = (jax.ShapeDtypeStruct((), t.dtype),)
        return call_on_host(
            lambda ts: (sample(ts),), result, jax.lax.stop_gradient(t), "expand_dims"
        )[0]

    def drives_at(
        self, ts: np.ndarray, *, from_left: bool = False
    ) -> Float[np.ndarray, "drives t"]:
        """The drives on the host. At a jump of a signal, `from_left` gives the earlier value."""
        rows = [drive_at(self, n, ts, from_left=from_left) for n in range(len(self.drives))]
        return np.reshape(rows, (len(rows), len(ts)))

    def check_grid(self, grid: Grid) -> None:
        delays = {n: delay for n, delay, _ in self.late}
        for n, (drive, name) in enumerate(zip(self.drives, self.driven, strict=True)):
            if isinstance(drive, Signal):
                end = max(grid.t0, grid.t1 - delays.get(n, 0))
                check_covers(drive, grid.t0, end, f"The signal for {name!r}")

    def aligned(self, grid: Grid) -> "Wiring":
        drives = list(self.drives)
        for n, delay, before in self.late:
            shift = shifted if isinstance(drives[n], Signal) else _Shifted
            drives[n] = shift(drives[n], grid.t0, delay, before)  # pyright: ignore
        drives = (aligned(d, grid) if isinstance(d, Signal) else d for d in drives)
        return replaced(self, drives=tuple(drives), late=())


@dataclasses.dataclass(frozen=True)
class _Shifted:
    function: Callable[[float], float]
    start: float
    delay: float
    before: float | None

    def __call__(self, t: float) -> float:
        if t < self.start + self.delay and self.before is not None:
            return self.before
        return self.function(max(t - self.delay, self.start))


def drive_at(wiring: Wiring, n: int, ts: np.ndarray, *, from_left: bool = False) -> np.ndarray:
    if isinstance(drive := wiring.drives[n], Signal):
        return value_at(drive, ts, from_left=from_left)
    return _sample(drive, wiring.driven[n], ts)


def _sample(function: Callable[[float], Any], name: str, ts: np.ndarray) -> np.ndarray:
    values = []
    for t in ts.ravel().tolist():
        value = function(t)
        if getattr(value, "size", None) == 1:
            value = value.item()
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(
                f"The function for {name!r} must return a finite number, got {value!r:.80} at "
                f"t = {t:g}."
            )
        values.append(value)
    return np.array(values, ts.dtype).reshape(ts.shape)


def with_drives(system: System, signals: dict[str, Signal]) -> System:
    """A connected system with other sources, by the input that they feed."""
    wiring: Any = system.coupling
    drives = tuple(map(signals.get, wiring.driven, wiring.drives))
    return replaced(system, coupling=replaced(wiring, drives=drives))
