"""Coupled dynamical systems, solved as a fixed point over whole trajectories."""

from . import learn, systems
from ._adjoint import ImplicitAdjoint, NeumannAdjoint, UnrolledAdjoint
from ._basis import Chebyshev, Samples
from ._coupling import Diffusive, Linear
from ._grid import Grid
from ._integrate import integrate
from ._operators.base import AbstractOperator
from ._operators.callback import Callback
from ._operators.diffrax import Diffrax
from ._operators.rk4 import RK4
from ._solution import RESULTS, Solution
from ._solve import solve
from ._solvers.anderson import Anderson
from ._solvers.gmres import GMRES
from ._solvers.newton import Newton
from ._solvers.picard import Picard
from ._spectrum import Boundary, Spectrum, predict_boundary, spectrum
from ._system import Dynamics, Shared, System

__all__ = [
    "GMRES",
    "RESULTS",
    "RK4",
    "AbstractOperator",
    "Anderson",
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
    "Solution",
    "Spectrum",
    "System",
    "UnrolledAdjoint",
    "integrate",
    "learn",
    "predict_boundary",
    "solve",
    "spectrum",
    "systems",
]
