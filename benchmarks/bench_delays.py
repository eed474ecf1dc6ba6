"""A network with conduction delays."""

import inspect
from typing import Any, ClassVar

import twt

from . import brain
from .measures import relative_error
from .units import COUNT, ERROR, measured_in

_GRID = twt.Grid(100.0, 120)


class Delays:
    """76 regions over 100 ms."""

    params: ClassVar = [["cpu"]]
    param_names: ClassVar = ["device"]
    version = "1"

    def setup(self, *_: Any) -> None:
        if "delays" not in inspect.signature(twt.Linear.__init__).parameters:
            raise NotImplementedError("This commit has no delays.")

    @measured_in(COUNT)
    def track_sweeps(self, _: str) -> int:
        return int(twt.solve(brain.network(), _GRID).stats["sweeps"])

    @measured_in(ERROR)
    def track_error(self, _: str) -> float:
        system = brain.network()
        return relative_error(
            twt.solve(system, _GRID).ys, twt.integrate(system, _GRID, substeps=8).ys
        )
