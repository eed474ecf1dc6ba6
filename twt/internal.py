"""What the harness, the benchmarks and a new solver need beyond the public names.

These names are outside the compatibility promise: any release may change them.
"""

from ._arguments import check_count
from ._arrays import cast
from ._atomic import write_atomically
from ._blackbox.correction import Correction
from ._blackbox.march import March
from ._blackbox.members import Boxes, Member
from ._blackbox.problem import HostProblem
from ._blackbox.ticks import fits, fitting_grid, subdivided, whole_steps
from ._group import ModuleGroup
from ._modules import Modules
from ._operators.conventions import CONVENTION_ORDERS
from ._printable import printable
from ._problem import Problem
from ._solvers.base import AbstractSolver, Proposal
from ._solvers.linear import NoDerivativeError
from ._spectrum.sweep_jacobian import SweepJacobian
from ._stand_ins import stand_in_operators
from ._sweep import Sweep
from ._tracing.digest import Digest
from ._wiring.coupling import Wiring, with_drives
from .fmi._alone import fmu_alone
from .fmi._fmu import with_tolerance
from .learn._data.coverage import excursions, spans_of_runs
from .learn._data.values import numbers_of
from .learn._training.train import measure_held_out
from .systems._surrogates import SHIPPED

__all__ = [
    "CONVENTION_ORDERS",
    "SHIPPED",
    "AbstractSolver",
    "Boxes",
    "Correction",
    "Digest",
    "HostProblem",
    "March",
    "Member",
    "ModuleGroup",
    "Modules",
    "NoDerivativeError",
    "Problem",
    "Proposal",
    "Sweep",
    "SweepJacobian",
    "Wiring",
    "cast",
    "check_count",
    "excursions",
    "fits",
    "fitting_grid",
    "fmu_alone",
    "measure_held_out",
    "numbers_of",
    "printable",
    "spans_of_runs",
    "stand_in_operators",
    "subdivided",
    "whole_steps",
    "with_drives",
    "with_tolerance",
    "write_atomically",
]
