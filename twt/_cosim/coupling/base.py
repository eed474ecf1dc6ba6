import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .layout import Blocks
from .stages import Stages

Arrays = dict[str, np.ndarray]
# From the outputs to the inputs of the given types, each `(modules, points, inputs)`.
Couple = Callable[[Blocks, Sequence[str]], Arrays]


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
