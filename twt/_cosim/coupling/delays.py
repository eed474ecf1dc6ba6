"""The inputs that read past outputs, for the marches in Python."""

import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from ..._base.trees import replaced
from ..._model.delays.history import History, Stencils
from ..._model.delays.taps import Taps
from ..._model.grid import Grid
from .base import Arrays
from .layout import Blocks, Layout

_NUDGE = 16  # in units of a time's round-off: a delayed time that near a jump is on it


class HostDelays:
    """The coupling ignores delays, and this then overwrites the inputs that have any.

    Attributes:
        longest: The longest delay.
        order: The highest on an even grid, where a delay passes on a kink or a jump at the start.
    """

    def __init__(
        self, taps: Taps, layout: Layout, discrete: Collection[tuple[str, int]], grid: Grid
    ) -> None:
        self._layout, self._grid = layout, grid
        ((self._modules, channels),) = layout.channels.items()
        offsets = None if taps.direct is None else np.asarray(taps.direct.offsets, float)
        taps = jax.tree.map(np.asarray, replaced(taps, direct=None, signals=None))
        self._taps = taps = replaced(taps, delays=taps.delays.astype(float))
        self._offsets, self.longest = offsets, float(taps.delays.max(initial=0))
        self.order = 2 if taps.before is None else 1
        # A wire reads one output. A matrix reads all outputs of a module, and holds all or none.
        held = np.array([port in discrete for port in channels])
        self._held = held[taps.sources] if taps.inputs else np.full(len(taps.sources), held.any())
        self._ports = [channels[n] for n in taps.sources] if taps.inputs else []
        self._owners = [key for key, count in taps.inputs for _ in range(count)]

    def _sources(self, ys: Blocks) -> np.ndarray:
        block = ys[self._modules]  # (outputs, points, modules)
        return block.swapaxes(0, 1) if self._taps.inputs else block.transpose(1, 2, 0)

    def empty_history(self) -> History:
        blank = self._sources(self._layout.full(self._taps.memory(self._grid), 0.0)).copy()
        return History(Stencils.of(self._taps, self._grid.dt, self._grid.steps, self._held), blank)

    def remember(self, history: History, start: int, ys: Blocks) -> None:
        history.with_window(start, self._sources(ys))

    def on_the_grid(self, recall: Any, ys: Blocks, us: Arrays) -> Arrays:
        """`us` with its delayed inputs, in the window of `recall` whose outputs are `ys`."""
        delayed = self._by_type(recall.sums(self._sources(ys)))
        return {key: self._merged(key, u, delayed[key].swapaxes(0, 1)) for key, u in us.items()}

    def _by_type(self, sums: np.ndarray) -> Arrays:
        return self._taps.as_inputs(
            sums if self._offsets is None else sums + self._offsets[:, None]
        )

    def _merged(self, key: str, us: np.ndarray, delayed: np.ndarray) -> np.ndarray:
        if not self._taps.inputs:
            return delayed
        first = self._owners.index(key) if us.shape[-1] else 0
        return np.where(np.isin(first + np.arange(us.shape[-1]), self._taps.rows), delayed, us)  # pyright: ignore

    def _taps_into(self, key: str) -> list[int]:
        rows: Any = self._taps.rows
        return [n for n in range(len(self._ports)) if self._owners[rows[n]] == key]

    def at(
        self,
        key: str,
        ts: np.ndarray,
        from_left: bool,
        outputs: Callable[[str, np.ndarray, bool], np.ndarray],
        us: np.ndarray,
    ) -> np.ndarray:
        """The same at any times. `outputs` gives a type's at sorted times, as `Track.at`."""
        taps, start = self._taps, self._grid.t0
        nudges = np.full(len(ts), _NUDGE * math.ulp(max(abs(start), abs(ts[-1]))))
        nudges[-1] *= -1 if from_left else 1
        late = ts[:, None] - taps.delays + nudges[:, None]
        if taps.inputs:
            tapped = np.zeros((*late.shape, 1))
            for n in self._taps_into(key):
                source, output = self._ports[n]
                times = np.maximum(late[:, n], start)
                tapped[:, n, 0] = outputs(source, times, from_left)[:, 0, output]
        else:
            times, places = np.unique(np.maximum(late, start), return_inverse=True)
            tapped = outputs(key, times, False)[places.reshape(late.shape), taps.sources]
        if taps.before is not None:
            is_early = (taps.has_before & (late < start))[..., None]
            tapped = np.where(is_early, taps.before[:, None], tapped)
        return self._merged(key, us, self._by_type(taps.collect(tapped))[key])

    def into(self, key: str) -> list[tuple[str, float]]:
        """The source and the delay of each wire into a module."""
        return [(self._ports[n][0], self._taps.delays[n]) for n in self._taps_into(key)]

    def out_of(self, keys: Collection[str]) -> list[float]:
        """The delays of the wires from those modules."""
        pairs = zip(self._ports, self._taps.delays.tolist(), strict=False)
        return [delay for (source, _), delay in pairs if source in keys]
