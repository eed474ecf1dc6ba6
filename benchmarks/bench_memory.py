"""Peak bytes: the compiler's plan on a CPU, and the device's own peak on a GPU."""

import functools
from typing import Any, ClassVar

import twt

from .measures import PLATFORMS, compile_on, device_for
from .problems import GRID, OPERATORS, diffusive, solve, solve_gradient
from .units import BYTES, RATIO, measured_in

# `depth` Picard sweeps over the whole trajectory, differentiated in two ways.
AT_DEPTH = {
    "implicit": lambda depth: {"solver": twt.Picard(rtol=0.0, max_steps=depth)},
    "unrolled": lambda depth: {"adjoint": twt.UnrolledAdjoint(depth)},
}
DEPTHS = [2, 20, 160]


@functools.cache
def _gradient_bytes(platform: str, adjoint: str, depth: int) -> int:
    options = AT_DEPTH[adjoint](depth) | {"window": GRID.steps, "throw": False}
    return compile_on(device_for(platform), solve_gradient, diffusive(), GRID, options).peak_bytes()


class Solve:
    params: ClassVar = [PLATFORMS, list(OPERATORS), [20, 1000]]
    param_names: ClassVar = ["device", "operator", "modules"]
    version = "1"

    def setup(self, platform: str, operator: str, _: int) -> None:
        self.device, self.options = device_for(platform), {"operator": OPERATORS[operator]()}

    @measured_in(BYTES)
    def track_bytes(self, _: str, operator: str, modules: int) -> int:
        return compile_on(self.device, solve, diffusive(modules), GRID, self.options).peak_bytes()


class Gradient:
    params: ClassVar = [PLATFORMS, list(AT_DEPTH), DEPTHS]
    param_names: ClassVar = ["device", "adjoint", "depth"]
    version = "1"

    def setup(self, platform: str, *_: Any) -> None:
        device_for(platform)

    @measured_in(BYTES)
    def track_bytes(self, *cell: Any) -> int:
        return _gradient_bytes(*cell)


class GradientGrowth:
    """The implicit gradient's memory at the greatest depth over that at the least.

    It is 1 with any compiler, so the gate can hold it on any version of JAX.
    """

    params: ClassVar = [PLATFORMS]
    param_names: ClassVar = ["device"]
    version = "1"

    def setup(self, platform: str) -> None:
        device_for(platform)

    @measured_in(RATIO)
    def track_growth_with_depth(self, platform: str) -> float:
        shallow, deep = (_gradient_bytes(platform, "implicit", DEPTHS[n]) for n in (0, -1))
        return deep / shallow
