"""The coupling that `connect` builds, whose structure is known."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._model.wiring.coupling import Wiring
from ..._model.wiring.signal import Signal, jump_times
from .base import Arrays, Couple, HostCoupling, Link
from .layout import Blocks, Layout
from .stages import on_or_between_cycles, stages_of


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

    def drives(self, ts: np.ndarray) -> Arrays:
        return dict(zip(self.wiring.driven, self._drives_at(ts), strict=True))

    def jumps(self, key: str) -> np.ndarray:
        drives = [n - len(self._owners) for n in self.wiring.sources[self._rows[key]]]
        signals = [self.wiring.drives[n] for n in drives if n >= 0]
        return np.concatenate([[], *(jump_times(s) for s in signals if isinstance(s, Signal))])

    def feeding(self, key: str) -> Any:
        own = [n for n, owner in enumerate(self._owners) if owner == key]
        return np.isin(own, self._sources)

    def in_a_loop(self, keys: set[str]) -> list[str]:
        return on_or_between_cycles(self._feeds, keys)
