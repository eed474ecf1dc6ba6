"""A march over the horizon: window after window, each of which is accepted or tried again."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.errors import StartAgain
from .problem import HostProblem


class Stopped(NamedTuple):
    result: Any
    message: str  # the cause and the remedy
    cause: str = ""  # for the harness, where `result` does not tell it


class Reached(NamedTuple):
    """What a march has accepted, up to `time`. After that, `ys` is NaN."""

    time: float
    ts: Float[np.ndarray, " samples"]
    ys: Mapping[str, Float[np.ndarray, "samples modules outputs"]]
    states: Mapping[str, list[Any]]
    residual: float
    counts: Mapping[str, int]  # of iterations, sweeps, windows and rejected windows
    stopped: Stopped | None = None
    history: np.ndarray | None = None
    error: float | None = None


class AbstractMarch(abc.ABC):
    """Marches differ in how they choose, solve and judge a window."""

    problem: HostProblem
    time: float  # up to which windows have been accepted

    @abc.abstractmethod
    def _start(self) -> None:
        """Forget all windows."""

    @abc.abstractmethod
    def _window(self, report: Callable[[float], None]) -> Stopped | None:
        """Try the next window. If it is accepted, `time` moves to its end."""

    @abc.abstractmethod
    def reached(self) -> Reached:
        """Also after an exception."""

    def run(self, report: Callable[[float], None] = lambda time: None) -> Reached:
        stopped = None
        while not stopped and self.time < self.problem.grid.t1:
            try:
                stopped = self._window(report)
            except StartAgain:  # a module does without a feature from now on
                self._start()
            report(self.time)
        return self.reached()._replace(stopped=stopped)
