"""The inputs that the coupled system gives a module, found without running it."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ...._core.solvers.anderson import Anderson
from ...._cosim.conclusion import conclude
from ...._cosim.even.march import EvenMarch
from ...._cosim.problem import HostProblem
from ...._cosim.running.jobs import Runner
from ...._cosim.running.members import Answer, Member
from ...._model.modules import Modules
from ...._model.system import System
from ...._solve.host import host_problem
from ..surrogate import CausalSurrogate

_SOLVER = Anderson(rtol=1e-5, memory=20)

Inputs = Float[np.ndarray, "modules samples inputs"]


class _Replay(Member):
    """Modules that give recorded outputs, whatever their inputs."""

    def __init__(self, member: Member, ts: np.ndarray, ys: np.ndarray) -> None:
        vars(self).update(vars(member), resumable=True, feedthrough=False)
        self._ts, self._ys = ts, ys

    def run(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Answer:
        return self._ys[module, np.searchsorted(self._ts, ts)], x0


def inputs_for_outputs(problem: HostProblem, key: str, ys: np.ndarray) -> Inputs | None:
    """With the outputs of that type fixed at `ys`. `None` if the rest of the system fails."""
    replay = _Replay(problem.members[key], problem.ts, ys)
    return _inputs(problem.with_members({key: replay}), key)


def inputs_with_surrogate(
    system: System, problem: HostProblem, key: str, surrogate: CausalSurrogate
) -> Inputs | None:
    operator = Modules(system).as_given({key: surrogate})
    return _inputs(host_problem(system, problem.grid, operator, solver=_SOLVER), key)


def _inputs(problem: HostProblem, key: str) -> Inputs | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # an early surrogate may overflow
        solution = conclude(EvenMarch(problem, runner := Runner(None)), runner).solution
    if not solution.successful:
        return None
    us = problem.inputs(Modules(problem.system).by_type(solution.ys))[key]
    return us if np.isfinite(us).all() else None
