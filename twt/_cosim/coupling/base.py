import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .layout import Blocks
from .stages import Stages

Arrays = dict[str, np.ndarray]
# From the outputs to the inputs of the given types, each `(modules, points, inputs)`.
Couple = Callable[[Blocks, Sequence[str]], Arrays]
# From each type's outputs at some times to one type's inputs, all `(points, modules, ports)`.
Feed = Callable[[Callable[[str], np.ndarray]], np.ndarray]


class Link(NamedTuple):
    """A wire from an output: the input is `gain * output + offset`."""

    key: str
    input: int
    gain: float
    offset: float


class HostCoupling(abc.ABC):
    stages: Stages
    inputs: dict[str, int]  # how many each type has
    iterated: dict[int, Any]  # the rows of each block that the fixed point is sought in
    unwired: tuple[str, ...] = ()  # inputs that keep their start values
    links: dict[tuple[str, int], list[Link]] | None = None  # by output, if they are known

    def readers(self, key: str, output: int) -> list[tuple[str, int]]:
        """The inputs that an output may feed."""
        if self.links is None:
            return [(each, n) for each, count in self.inputs.items() for n in range(count)]
        return [(link.key, link.input) for link in self.links.get((key, output), ())]

    @abc.abstractmethod
    def over(self, ts: np.ndarray, ends_at_jump: bool = False) -> Couple:
        """The coupling at the times `ts`."""

    @abc.abstractmethod
    def feed(self, key: str, ts: np.ndarray, from_left: bool) -> Feed:
        """The coupling into one type. `from_left` gives the last time what precedes a jump."""

    def sources(self, key: str) -> Sequence[str]:
        """The types that may feed it."""
        return list(self.inputs)

    def layers(self, keys: Sequence[str]) -> list[list[str]]:
        """For a Gauss–Seidel sweep: the types in a layer do not feed each other."""
        layer: dict[str, int] = {}
        neighbours = {key: set(self.sources(key)) for key in keys}
        for key in keys:
            for source in self.sources(key):
                neighbours.get(source, set()).add(key)
        for key in keys:
            taken = {layer.get(each) for each in neighbours[key]}
            layer[key] = next(n for n in range(len(keys)) if n not in taken)
        return [[key for key in keys if layer[key] == n] for n in sorted(set(layer.values()))]

    def is_driven(self, key: str) -> bool:
        """Whether its inputs may depend on the time."""
        return True

    def breaks(self, key: str, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The times between the two at which an input is known to jump, and to bend."""
        return np.empty(0), np.empty(0)

    def drives(self, ts: np.ndarray) -> Arrays:
        """The known functions of time, by the input that they feed."""
        return {}

    def jumps(self, key: str) -> np.ndarray:
        """The times at which an input of that type is known to jump."""
        return np.empty(0)

    def feeding(self, key: str) -> Any:
        """An index of the outputs of that type which may feed an input."""
        return slice(None)

    def in_a_loop(self, keys: set[str]) -> list[str]:
        """Those of `keys` that may feed themselves through none but `keys`."""
        return sorted(keys)
