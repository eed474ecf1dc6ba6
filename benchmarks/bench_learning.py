"""What training gives with no advice on the window, and fitting with a single recording."""

from typing import Any, ClassVar

import numpy as np

import twt

from .measures import relative_error
from .networks import rod
from .units import TRAINED_ERROR, measured_in


def _recording(seed: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """A tank with a free outlet, which is never at rest."""
    inflows, levels = np.random.default_rng(seed).uniform(0.5, 2, 20).repeat(15), [level]
    for inflow in inflows[:-1]:
        levels.append(levels[-1] + (inflow - np.sqrt(levels[-1])) / 8)
    return inflows, np.array(levels)


class Learning:
    params: ClassVar = [["cpu"]]
    param_names: ClassVar = ["device"]
    version = "1"

    def setup(self, *_: Any) -> None:
        if not hasattr(getattr(twt, "learn", None), "examples"):
            raise NotImplementedError("This commit cannot choose a window.")

    @measured_in(TRAINED_ERROR)
    def track_coupled_error(self, _: str) -> float:
        system, grid = rod()
        recipe = twt.learn.Recipe(steps=300)
        surrogate = twt.learn.train(system, grid, recipe, progress=False)
        return relative_error(twt.solve(system, grid, surrogate).ys, twt.integrate(system, grid).ys)

    @measured_in(TRAINED_ERROR)
    def track_error_from_one_recording(self, _: str) -> float:
        ts, (u, y), (other_u, other_y) = np.arange(300.0), _recording(0, 2.0), _recording(1, 1.0)
        runs = twt.learn.Runs(ts, [u], [y], inputs=["inflow"], outputs=["level"])
        tank = twt.learn.fit(runs, twt.learn.Recipe(steps=800), progress=False)
        wires = {"tank.inflow": twt.Signal(ts, other_u)}
        system = twt.connect({"tank": tank}, wires, x0={"tank": [1.0]})
        return relative_error(twt.solve(system, twt.Grid(299.0, 299))["tank.level"], other_y)
