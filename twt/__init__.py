"""Co-simulation by waveform relaxation: coupled systems as a fixed point over trajectories."""

from . import fmi, learn, systems
from . import internal as internal
from ._adjoint import ImplicitAdjoint, NeumannAdjoint, UnrolledAdjoint
from ._basis import Chebyshev, Samples
from ._blackbox.box import BlackBox
from ._blackbox.errors import StepRejected
from ._coupling import Diffusive, Linear
from ._dynamics import Dynamics
from ._failure import SolveError
from ._grid import Grid
from ._integrate import integrate
from ._operators.base import AbstractOperator
from ._operators.callback import Callback
from ._operators.diffrax import Diffrax
from ._operators.rk4 import RK4
from ._parameters import Shared
from ._solution import RESULTS, Solution
from ._solve import solve
from ._solvers.anderson import Anderson
from ._solvers.gmres import GMRES
from ._solvers.newton import Newton
from ._solvers.picard import Picard
from ._spectrum.boundary import Boundary, predict_boundary
from ._spectrum.measure import spectrum
from ._spectrum.sweep_jacobian import Spectrum
from ._system import System
from ._wiring.connect import connect
from ._wiring.signal import Signal
from ._wiring.wire import Wire

__version__ = "0.2.0"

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
