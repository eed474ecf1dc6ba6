"""Runs and error of a solve with black boxes. A run is what costs."""

import functools
from typing import Any, ClassVar

import twt

from .measures import relative_error
from .plant import monolithic, plant
from .units import COUNT, ERROR, measured_in


@functools.cache
def _solve(steps: int) -> Any:
    return twt.solve(plant(), twt.Grid(10.0, steps))


class Plant:
    """Three SciPy boxes with an algebraic loop, under the default settings."""

    params: ClassVar = [["cpu"], [1000]]
    param_names: ClassVar = ["device", "steps"]
    version = "1"

    def setup(self, *_: Any) -> None:
        if not hasattr(twt, "BlackBox"):
            raise NotImplementedError("This commit has no black boxes.")

    @measured_in(COUNT)
    def track_runs(self, _: str, steps: int) -> int:
        return int(_solve(steps).stats["runs"])

    @measured_in(ERROR)
    def track_error(self, _: str, steps: int) -> float:
        solution = _solve(steps)
        return max(relative_error(solution[name], y) for name, y in monolithic(solution.ts).items())
