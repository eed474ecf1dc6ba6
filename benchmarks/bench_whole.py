"""The paper's own method: one window for the whole trajectory."""

import math
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array

import twt

from . import trap
from .measures import PLATFORMS, device_for, relative_error
from .problems import GRID, diffusive, reference
from .units import COUNT, ERROR, measured_in


class WholeTrajectory:
    params: ClassVar = [PLATFORMS]
    param_names: ClassVar = ["device"]
    version = "1"

    def setup(self, platform: str) -> None:
        self.device = device_for(platform)

    @measured_in(ERROR)
    def track_operator_error(self, _: str) -> float:
        """Of the shipped surrogate, on the true drives of the 20 oscillators."""
        system, operator = diffusive(), twt.systems.surrogate("van-der-pol-whole")
        ys = reference(system, GRID)

        def respond(x0: Array, k: Array, us: Array) -> Array:
            params, us = {"mu": system.params["mu"], "k": k}, operator.basis.encode(us)
            found = operator(system.dynamics, GRID.ts(), x0, us, params)[0]
            return operator.basis.decode(found, GRID.steps + 1)

        with jax.default_device(self.device):
            found = eqx.filter_jit(jax.vmap(respond))(
                system.x0, system.params["k"], ys.mean(0) - ys
            )
        return relative_error(found, ys)

    @measured_in(COUNT)
    def track_continuation_iterations(self, _: str) -> float:
        dynamics = twt.Dynamics(lambda t, x, u, p: u)
        system = twt.System(dynamics, [[0.0]], coupling=twt.Linear([[1.0]]))
        with jax.default_device(self.device):
            grid = twt.Grid(t1=1.0, steps=2)
            solution = twt.solve(system, grid, trap.Trap(), solver=twt.Newton(), throw=False)
        return int(solution.stats["iterations"]) if solution.successful else math.nan
