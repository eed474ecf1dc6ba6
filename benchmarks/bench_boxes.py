"""Runs and error of a solve with black boxes. A run is what costs."""

import functools
from typing import Any, ClassVar

import numpy as np

import twt

from .drawn import verdicts
from .measures import relative_error
from .plant import monolithic, plant
from .rates import DAY, drive, house
from .switching import sampled_loop, thermostat, thermostat_exactly
from .tanks import tanks
from .tolerances import steps_of, trial
from .units import COUNT, ERROR, TRAINED_ERROR, measured_in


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


class Switching:
    """A lag under a thermostat, and under a controller with a step of its own."""

    params: ClassVar = [["cpu"]]
    param_names: ClassVar = ["device"]
    version = "1"

    def setup(self, *_: Any) -> None:
        if not hasattr(twt, "StepRejected"):
            raise NotImplementedError("This commit has no discrete outputs.")

    @measured_in(COUNT)
    def track_thermostat_runs(self, _: str) -> int:
        return int(twt.solve(thermostat(), twt.Grid(3.0, 3000)).stats["runs"])

    @measured_in(ERROR)
    def track_error_of_switching_times(self, _: str) -> float:
        solution = twt.solve(thermostat(), twt.Grid(3.0, 3000))
        times = solution.ts[1:][np.diff(solution["switch.heat"]) != 0]
        return relative_error(times, thermostat_exactly(3.0))

    @measured_in(COUNT)
    def track_sampled_runs(self, _: str) -> int:
        return int(twt.solve(sampled_loop(0.05)[0], twt.Grid(3.0, 300)).stats["runs"])


class Tolerance:
    """Solves in which twt chooses the steps."""

    params: ClassVar = [["cpu"]]
    param_names: ClassVar = ["device"]
    version = "1"

    def setup(self, *_: Any) -> None:
        if not hasattr(twt.RESULTS, "inaccurate"):
            raise NotImplementedError("This commit cannot solve to a tolerance.")

    @measured_in(COUNT)
    def track_steps_of_drawn_systems(self, _: str) -> int:
        return sum(steps_of(trial(seed).solution) for seed in range(12))

    @measured_in(COUNT)
    def track_runs_of_the_house(self, _: str) -> int:
        return int(twt.solve(house(), twt.Grid(DAY / 8, 36), tolerance=1e-3).stats["runs"])

    @measured_in(COUNT)
    def track_steps_of_three_rates(self, _: str) -> int:
        return steps_of(twt.solve(drive(), twt.Grid(4.0, 4), tolerance=1e-2, throw=False))


@functools.cache
def _learned() -> tuple[Any, Any]:
    """The solve with a surrogate of the tanks, and the solve that it guides."""
    system, grid, recipe = tanks(), twt.Grid(6.0, 60), twt.learn.Recipe(runs=60, steps=400)
    surrogate = twt.learn.train(system, grid, recipe, progress=False)
    return twt.solve(system, grid, surrogate), twt.solve(system, grid, guide=surrogate)


class LearnedTanks:
    """Eight nonlinear boxes of one type, learned from 60 runs."""

    params: ClassVar = [["cpu"]]
    param_names: ClassVar = ["device"]
    version = "1"

    def setup(self, *_: Any) -> None:
        if not hasattr(getattr(twt, "learn", None), "fit"):
            raise NotImplementedError("This commit cannot learn a black box.")

    @measured_in(COUNT)
    def track_guided_runs_for_each_box(self, _: str) -> float:
        guided = _learned()[1]
        return int(guided.stats["runs"]) / len(guided.ys)

    @measured_in(TRAINED_ERROR)
    def track_error(self, _: str) -> float:
        return relative_error(*(solution.ys for solution in _learned()))


class Verdicts:
    """`verify` on 25 drawn systems with aliasing, switches and mixed units."""

    params: ClassVar = [["cpu"]]
    param_names: ClassVar = ["device"]
    version = "1"

    def setup(self, *_: Any) -> None:
        if not hasattr(twt, "StepRejected"):
            raise NotImplementedError("This commit has no discrete outputs.")

    @measured_in(COUNT)
    def track_runs(self, _: str) -> int:
        return verdicts(range(25)).runs
