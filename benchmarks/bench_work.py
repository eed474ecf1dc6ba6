"""Work and error. They depend on the code alone, so the regression gate reads them."""

import itertools
from typing import Any, ClassVar

import jax

import twt

from .measures import relative_error
from .problems import GRID, OPERATORS, SOLVERS, diffusive, horizon, reference, solve
from .products import adjoint_products
from .programs import PLATFORMS, available, compile_on, device_for

COUPLINGS = [0.25, 1.0, 2.0]


class Solve:
    """The paper's 20 oscillators, in windows of the default length."""

    params: ClassVar = [PLATFORMS, list(OPERATORS), list(SOLVERS), COUPLINGS]
    param_names: ClassVar = ["device", "operator", "solver", "coupling"]

    def setup_cache(self) -> dict[tuple, dict[str, int]]:
        # asv gives each cell a process. Here all couplings and both counts share a compilation.
        _, operators, solvers, couplings = self.params
        counts = {}
        for platform, operator, solver in itertools.product(available(), operators, solvers):
            options = {"operator": OPERATORS[operator](), "solver": SOLVERS[solver]}
            program = compile_on(device_for(platform), solve, diffusive(), GRID, options)
            for k in couplings:
                stats = program.given(diffusive(coupling=k), GRID, options)().stats
                counts[platform, operator, solver, k] = jax.tree.map(int, stats)
        return counts

    def setup(self, counts: dict, platform: str, *_: Any) -> None:
        device_for(platform)

    def track_iterations(self, counts: dict, *cell: Any) -> int:
        return counts[cell]["iterations"]

    def track_sweeps(self, counts: dict, *cell: Any) -> int:
        return counts[cell]["sweeps"]


class Operator:
    """The same system at unit coupling, with the default solver."""

    params: ClassVar = [PLATFORMS, list(OPERATORS)]
    param_names: ClassVar = ["device", "operator"]

    def setup(self, platform: str, operator: str) -> None:
        self.device, self.operator = device_for(platform), OPERATORS[operator]()

    def track_trajectory_error(self, *_: str) -> float:
        program = compile_on(self.device, solve, diffusive(), GRID, {"operator": self.operator})
        return relative_error(program().ys, reference(diffusive(), GRID))

    def track_adjoint_products(self, *_: str) -> int:
        return adjoint_products(self.device, diffusive(), GRID, operator=self.operator)

    def track_spectral_radius(self, *_: str) -> float:
        with jax.default_device(self.device):
            spectrum = twt.spectrum(diffusive(), horizon(50), self.operator)
        if not spectrum.converged:
            raise RuntimeError(f"The estimate did not converge: {spectrum}.")
        return spectrum.rho
