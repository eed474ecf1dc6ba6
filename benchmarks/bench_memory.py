"""Peak bytes. asv gives each cell a fresh process, so a GPU's peak is that cell's own."""

from typing import Any, ClassVar

import twt

from .problems import GRID, OPERATORS, diffusive, solve, solve_gradient
from .programs import PLATFORMS, compile_on, device_for

# `depth` Picard sweeps over the whole trajectory, differentiated in two ways.
AT_DEPTH = {
    "implicit": lambda depth: {"solver": twt.Picard(rtol=0.0, max_steps=depth)},
    "unrolled": lambda depth: {"adjoint": twt.UnrolledAdjoint(depth)},
}


class Solve:
    params: ClassVar = [PLATFORMS, list(OPERATORS), [20, 1000]]
    param_names: ClassVar = ["device", "operator", "modules"]
    unit = "bytes"

    def setup(self, platform: str, *_: Any) -> None:
        self.device = device_for(platform)

    def track_bytes(self, _: str, operator: str, modules: int) -> int:
        options = {"operator": OPERATORS[operator]()}
        return compile_on(self.device, solve, diffusive(modules), GRID, options).peak_bytes()


class Gradient:
    params: ClassVar = [PLATFORMS, list(AT_DEPTH), [2, 20, 160]]
    param_names: ClassVar = ["device", "adjoint", "depth"]
    unit = "bytes"

    def setup(self, platform: str, *_: Any) -> None:
        self.device = device_for(platform)

    def track_bytes(self, _: str, adjoint: str, depth: int) -> int:
        options = AT_DEPTH[adjoint](depth) | {"window": GRID.steps, "throw": False}
        return compile_on(self.device, solve_gradient, diffusive(), GRID, options).peak_bytes()
