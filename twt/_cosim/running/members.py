"""One module type as the march sees it: something that is run over a window, on NumPy arrays."""

import abc
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._model.box import Restart
from ..._model.modules import SINGLE_TYPE

Answer = tuple[Float[np.ndarray, "points outputs"], Any]


class Member(abc.ABC):
    """All modules of one type. `x0` has an entry for each, and `y0` a row."""

    key: str
    x0: list[Any]
    y0: Float[np.ndarray, "modules outputs"]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    convention: str
    order: int
    feedthrough: bool
    resumable: bool
    held: frozenset[str] = frozenset()  # inputs that are held, whatever the convention
    is_opaque: bool = True  # whether the user's code integrates it, at any spacing and length
    is_exported: bool = False  # as in `BlackBox`
    restart: Restart = "resume"
    step: float | None = None  # if it takes only whole steps
    varies_its_step: bool = True  # or takes whole ones; else one solve has one spacing
    tolerance: float | None = None  # of its own solver, if that can be set
    discrete: tuple[str, ...] = ()  # outputs
    bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})  # of inputs

    def restless_outputs(self) -> Collection[str]:
        """The outputs that are declared as discrete, and yet change all the time."""
        return ()

    def reads_ahead(self, name: str) -> bool:
        """Whether that input's sample at the end of a step acts within the step."""
        return self.convention != "start" and name not in self.held

    def name(self, module: int) -> str:
        """What messages call one of the modules, after the word "module"."""
        if self.key == SINGLE_TYPE:
            return str(module)
        return repr(self.key) if len(self.x0) == 1 else f"{module} of {self.key!r}"

    def port(self, output: int) -> str:
        return (
            self.outputs[output]
            if self.key == SINGLE_TYPE
            else f"{self.key}.{self.outputs[output]}"
        )

    @abc.abstractmethod
    def run(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Answer:
        """One module's outputs and final state."""

    def run_all(self, ts: np.ndarray, x0: list[Any], us: np.ndarray) -> tuple[np.ndarray, list]:
        """The outputs and final states of all modules."""
        ys, x1 = zip(*(self.run(n, ts, x0[n], us[n]) for n in range(len(us))), strict=True)
        return np.stack(ys), list(x1)

    def as_given(self, states: list[Any]) -> Any:
        """`states` in the form of the system's `x0`."""
        return list(states)
