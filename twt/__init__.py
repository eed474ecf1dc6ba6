"""Co-simulation by waveform relaxation: coupled systems as a fixed point over trajectories."""

import importlib
from typing import TYPE_CHECKING, Any

from ._core.adjoint import ImplicitAdjoint, NeumannAdjoint, UnrolledAdjoint
from ._core.basis import Chebyshev, Samples
from ._core.contraction.boundary import Boundary, predict_boundary
from ._core.contraction.spectrum import spectrum
from ._core.contraction.sweep_jacobian import Spectrum
from ._core.failure import SolveError
from ._core.integrate import integrate
from ._core.operators.base import AbstractOperator
from ._core.operators.diffrax import Diffrax
from ._core.operators.rk4 import RK4
from ._core.solvers.anderson import Anderson
from ._core.solvers.gmres import GMRES
from ._core.solvers.newton import Newton
from ._core.solvers.picard import Picard
from ._model.box import BlackBox
from ._model.coupling import Diffusive, Linear
from ._model.dynamics import Dynamics
from ._model.errors import StepRejected
from ._model.grid import Grid
from ._model.parameters import Shared
from ._model.solution import RESULTS, Solution
from ._model.system import System
from ._model.wiring.connect import connect
from ._model.wiring.signal import Signal
from ._model.wiring.wire import Wire
from ._solve.callback import Callback
from ._solve.solve import solve

if TYPE_CHECKING:
    from . import fmi, learn, systems
    from . import internal as internal

__version__ = "0.3.0"

__all__ = [
    "GMRES",
    "RESULTS",
    "RK4",
    "AbstractOperator",
    "Anderson",
    "BlackBox",
    "Boundary",
    "Callback",
    "Chebyshev",
    "Diffrax",
    "Diffusive",
    "Dynamics",
    "Grid",
    "ImplicitAdjoint",
    "Linear",
    "NeumannAdjoint",
    "Newton",
    "Picard",
    "Samples",
    "Shared",
    "Signal",
    "Solution",
    "SolveError",
    "Spectrum",
    "StepRejected",
    "System",
    "UnrolledAdjoint",
    "Wire",
    "connect",
    "fmi",
    "integrate",
    "learn",
    "predict_boundary",
    "solve",
    "spectrum",
    "systems",
]

_ON_FIRST_USE = "fmi", "internal", "learn", "systems"


def _load(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f".{name}", __name__)


if not TYPE_CHECKING:  # or a type checker would accept any name
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted({*globals(), *_ON_FIRST_USE})
