"""Where each output lies in the march's arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

# Types with the same number of modules share an array, whose key is that number. A thousand single
# modules then cost one operation on an array, and not a thousand.
Blocks = dict[int, Float[np.ndarray, "channels points modules"]]


class Layout:
    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """`shapes` gives the numbers of modules and of outputs of each type."""
        self.places: dict[str, tuple[int, slice]] = {}
        self.channels: dict[int, list[tuple[str, int]]] = {}  # the type and output in each row
        for key, (modules, outputs) in shapes.items():
            rows = self.channels.setdefault(modules, [])
            self.places[key] = modules, slice(len(rows), len(rows) + outputs)
            rows += [(key, output) for output in range(outputs)]

    def full(self, points: int, value: float) -> Blocks:
        return {n: np.full((len(rows), points, n), value) for n, rows in self.channels.items()}

    def view(self, blocks: Blocks, key: str) -> Float[np.ndarray, "modules points outputs"]:
        modules, rows = self.places[key]
        return blocks[modules][rows].T

    def pack(self, waveforms: Mapping[str, Any]) -> Blocks:
        blocks = self.full(next(iter(waveforms.values())).shape[1], np.nan)
        for key, ys in waveforms.items():
            self.view(blocks, key)[...] = ys
        return blocks


def samples(blocks: Blocks, span: slice) -> Blocks:
    return {n: block[:, span] for n, block in blocks.items()}
