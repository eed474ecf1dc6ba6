from ._basis import Chebyshev, Samples
from ._coupling import Diffusive, Linear
from ._grid import Grid
from ._integrate import integrate
from ._operators.base import AbstractOperator
from ._operators.rk4 import RK4
from ._solution import RESULTS, Solution
from ._system import Dynamics, Shared, System
from . import systems
