"""The coupling that `connect` builds, whose structure is known."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._model.wiring.coupling import Wiring, drive_at
from ..._model.wiring.signal import Signal, jump_times, kink_times
from .base import Arrays, Couple, Feed, HostCoupling, Link
from .layout import Blocks, Layout
from .stages import on_or_between_cycles, stages_of


class _Routes(NamedTuple):
    """Into one module."""

    outputs: dict[str, tuple[list[int], list[int]]]  # by source: the inputs, and its outputs
    drives: list[tuple[int, int]]  # the input, and the drive


class Wires(HostCoupling):
    def __init__(self, wiring: Wiring, layout: Layout) -> None:
        wired = {name: (1, outputs) for name, _, outputs in wiring.modules}
        if wired != {k: (n, rows.stop - rows.start) for k, (n, rows) in layout.places.items()}:
            raise ValueError("This coupling was built by twt.connect for other modules.")
        self.wiring, self.inputs = wiring, {name: inputs for name, inputs, _ in wiring.modules}
        self._drives_at = wiring.drives_at  # bound once, since that takes 0.1 ms
        self.unwired = wiring.unwired
        ends = np.cumsum(list(self.inputs.values()))
        self._rows = {
            name: slice(end - inputs, end)
            for (name, inputs), end in zip(self.inputs.items(), ends.tolist(), strict=True)
        }
        self._sources = np.array(wiring.sources, int)
        self._gains, self._offsets = (
            np.asarray(each, float)[:, None] for each in (wiring.gains, wiring.offsets)
        )
        self._channels = layout.channels[1]
        owners = self._owners = [key for key, _ in layout.channels[1]]
        self.links = {}
        for key, rows in self._rows.items():
            for n, row in enumerate(range(rows.start, rows.stop)):
                if 0 <= (source := wiring.sources[row]) < len(owners):
                    link = Link(key, n, self._gains[row, 0], self._offsets[row, 0])
                    self.links.setdefault(layout.channels[1][source], []).append(link)
        read = {
            key: {n for n in wiring.sources[rows] if 0 <= n < len(owners)}
            for key, rows in self._rows.items()
        }
        self._feeds = {key: {owners[n] for n in each} for key, each in read.items()}
        self.stages = stages_of(self._feeds)
        cyclic = set(self.stages.iterated)
        fed_back = sorted({n for key in cyclic for n in read[key] if owners[n] in cyclic})
        self.iterated = {1: np.array(fed_back)} if fed_back else {}

    def over(self, ts: np.ndarray, ends_at_jump: bool = False) -> Couple:
        outputs = len(self._owners)
        sources = np.zeros((outputs + len(self.wiring.drives) + 1, len(ts)))
        sources[outputs:-1] = self._drives_at(ts)
        if ends_at_jump:
            sources[outputs:-1, -1:] = self._drives_at(ts[-1:], from_left=True)

        def couple(ys: Blocks, keys: Sequence[str]) -> Arrays:
            sources[:outputs] = ys[1][..., 0]
            us = (self._gains * sources[self._sources] + self._offsets).T[None]
            return {key: us[..., self._rows[key]] for key in keys}

        return couple

    @functools.cached_property
    def _routes(self) -> dict[str, "_Routes"]:
        found = {key: _Routes({}, []) for key in self._rows}
        for key, rows in self._rows.items():
            for n, source in enumerate(self.wiring.sources[rows]):
                if 0 <= source < len(self._owners):
                    owner, output = self._channels[source]
                    inputs, outputs = found[key].outputs.setdefault(owner, ([], []))
                    inputs.append(n)
                    outputs.append(output)
                elif 0 <= source - len(self._owners) < len(self.wiring.drives):
                    found[key].drives.append((n, source - len(self._owners)))
        return found

    def feed(self, key: str, ts: np.ndarray, from_left: bool) -> Feed:
        rows, routes = self._rows[key], self._routes[key]
        known = np.zeros((len(ts), 1, self.inputs[key]))
        for n, drive in routes.drives:
            known[:, 0, n] = drive_at(self.wiring, drive, ts)
            if from_left and isinstance(self.wiring.drives[drive], Signal):
                known[-1:, 0, n] = drive_at(self.wiring, drive, ts[-1:], from_left=True)
        gains, offsets = self._gains[rows, 0], self._offsets[rows, 0]

        def inputs(outputs: Callable[[str], np.ndarray]) -> np.ndarray:
            for source, (into, out_of) in routes.outputs.items():
                known[..., into] = outputs(source)[..., out_of]
            return gains * known + offsets

        return inputs

    def sources(self, key: str) -> Sequence[str]:
        return list(self._routes[key].outputs)

    def is_driven(self, key: str) -> bool:
        return bool(self._routes[key].drives)

    @functools.cached_property
    def _breaks(self) -> dict[str, list[np.ndarray]]:
        return {
            key: [
                np.unique(np.concatenate([[], *map(times, self._signals(key))]))
                for times in (jump_times, kink_times)
            ]
            for key in self._rows
        }

    def breaks(self, key: str, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        jumps, kinks = (
            ts[ts.searchsorted(start, "right") : ts.searchsorted(end)] if len(ts) else ts
            for ts in self._breaks[key]
        )
        return jumps, kinks

    def _signals(self, key: str) -> list[Signal]:
        drives = (self.wiring.drives[n] for _, n in self._routes[key].drives)
        return [each for each in drives if isinstance(each, Signal)]

    def drives(self, ts: np.ndarray) -> Arrays:
        return dict(zip(self.wiring.driven, self._drives_at(ts), strict=True))

    def jumps(self, key: str) -> np.ndarray:
        return np.concatenate([[], *map(jump_times, self._signals(key))])

    def feeding(self, key: str) -> Any:
        own = [n for n, owner in enumerate(self._owners) if owner == key]
        return np.isin(own, self._sources)

    def in_a_loop(self, keys: set[str]) -> list[str]:
        return on_or_between_cycles(self._feeds, keys)
