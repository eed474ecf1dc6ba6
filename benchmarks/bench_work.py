"""Work and error. They depend on the code alone, so the regression gate reads them."""

import itertools
import math
from typing import Any, ClassVar

import jax

import twt

from .measures import PLATFORMS, available, compile_on, device_for, relative_error
from .problems import GRID, OPERATORS, SOLVERS, diffusive, horizon, reference, solve
from .products import adjoint_products
from .units import COUNT, ERROR, MODULUS, measured_in

COUPLINGS = [0.25, 1.0, 2.0]


class Solve:
    """The paper's 20 oscillators, in windows of the default length."""

    params: ClassVar = [PLATFORMS, list(OPERATORS), list(SOLVERS), COUPLINGS]
    param_names: ClassVar = ["device", "operator", "solver", "coupling"]
    version = "1"

    def setup_cache(self) -> dict[tuple, dict[str, float]]:
        # asv gives each cell a process. Here all couplings and both counts share a compilation.
        _, operators, solvers, couplings = self.params
        counts = {}
        for platform, name, solver in itertools.product(available(), operators, solvers):
            try:
                options = {"operator": OPERATORS[name](), "solver": SOLVERS[solver], "throw": False}
            except NotImplementedError:
                continue
            program = compile_on(device_for(platform), solve, diffusive(), GRID, options)
            for k in couplings:
                solution = program.given(diffusive(coupling=k), GRID, options)()
                counts[platform, name, solver, k] = {
                    key: int(value) if solution.successful else math.nan
                    for key, value in solution.stats.items()
                }
        return counts

    def setup(self, counts: dict, *cell: Any) -> None:
        if cell not in counts:
            raise NotImplementedError("This machine or this commit cannot run it.")

    @measured_in(COUNT)
    def track_iterations(self, counts: dict, *cell: Any) -> float:
        return counts[cell]["iterations"]

    @measured_in(COUNT)
    def track_sweeps(self, counts: dict, *cell: Any) -> float:
        return counts[cell]["sweeps"]


class Operator:
    """The same system at unit coupling, with the default solver."""

    params: ClassVar = [PLATFORMS, list(OPERATORS)]
    param_names: ClassVar = ["device", "operator"]
    version = "2"

    def setup(self, platform: str, operator: str) -> None:
        self.device, self.operator = device_for(platform), OPERATORS[operator]()

    @measured_in(ERROR)
    def track_trajectory_error(self, *_: str) -> float:
        program = compile_on(self.device, solve, diffusive(), GRID, {"operator": self.operator})
        return relative_error(program().ys, reference(diffusive(), GRID))

    @measured_in(COUNT)
    def track_adjoint_products(self, *_: str) -> int:
        return adjoint_products(self.device, diffusive(), GRID, operator=self.operator)

    @measured_in(MODULUS)
    def track_spectral_radius(self, *_: str) -> float:
        with jax.default_device(self.device):
            spectrum = twt.spectrum(diffusive(), horizon(50), self.operator)
        return spectrum.rho if spectrum.converged else math.nan
