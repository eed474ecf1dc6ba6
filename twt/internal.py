"""What the harness, the benchmarks and a new solver need beyond the public names.

These names are outside the compatibility promise: any release may change them.
"""

from ._base.arguments import check_count
from ._base.arrays import cast
from ._base.atomic import write_atomically
from ._base.digest import Digest
from ._base.printable import printable
from ._base.trees import replaced
from ._core.contraction.sweep_jacobian import SweepJacobian
from ._core.delays import inputs_in_window, recall_along
from ._core.integrate import trajectory
from ._core.problem import Problem
from ._core.solvers.base import AbstractSolver, Proposal
from ._core.solvers.linear import NoDerivativeError
from ._core.sweep import Sweep
from ._cosim.conclusion import conclude
from ._cosim.even.march import EvenMarch
from ._cosim.problem import HostProblem
from ._cosim.running.boxes import Boxes
from ._cosim.running.jobs import Runner
from ._cosim.running.members import Member
from ._model.conventions import CONVENTION_ORDERS
from ._model.delays.taps import has_delays, memory_of, without_delays
from ._model.group import ModuleGroup
from ._model.modules import Modules
from ._model.ranges import Scaled, check_ranges, named_leaves, scaled, select
from ._model.ticks import fits, fitting_grid, subdivided, whole_steps
from ._model.wiring.coupling import Wiring, with_drives
from ._model.wiring.signal import aligned, value_at
from ._solve.correction import Correction
from ._solve.host import host_problem, on_the_host
from ._solve.plan import Plan
from ._solve.tolerance import check_tolerance, to_tolerance
from ._tables.read import find_columns, read_table
from ._tables.write import column_names
from .fmi._alone import fmu_alone
from .fmi._fmu import with_tolerance
from .learn._causal.data.values import numbers_of
from .learn._coverage import excursions, spans_of_runs
from .learn._train import measure_held_out
from .systems._surrogates import SHIPPED

__all__ = [
    "CONVENTION_ORDERS",
    "SHIPPED",
    "AbstractSolver",
    "Boxes",
    "Correction",
    "Digest",
    "EvenMarch",
    "HostProblem",
    "Member",
    "ModuleGroup",
    "Modules",
    "NoDerivativeError",
    "Plan",
    "Problem",
    "Proposal",
    "Runner",
    "Scaled",
    "Sweep",
    "SweepJacobian",
    "Wiring",
    "aligned",
    "cast",
    "check_count",
    "check_ranges",
    "check_tolerance",
    "column_names",
    "conclude",
    "excursions",
    "find_columns",
    "fits",
    "fitting_grid",
    "fmu_alone",
    "has_delays",
    "host_problem",
    "inputs_in_window",
    "measure_held_out",
    "memory_of",
    "named_leaves",
    "numbers_of",
    "on_the_host",
    "printable",
    "read_table",
    "recall_along",
    "replaced",
    "scaled",
    "select",
    "spans_of_runs",
    "subdivided",
    "to_tolerance",
    "trajectory",
    "value_at",
    "whole_steps",
    "with_drives",
    "with_tolerance",
    "without_delays",
    "write_atomically",
]
