"""From what a march has reached to a `Solution`, or to an error that holds the finished part."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import numpy as np

from .._model.modules import Modules
from .._model.solution import RESULTS, Solution
from .bar import progress_bar
from .march import Reached, Stopped
from .problem import HostProblem
from .running.jobs import Runner

_UNFINISHED = Stopped(RESULTS.inaccurate, "")


class Work(Protocol):
    """One march, or as many as a tolerance needs."""

    problem: HostProblem

    def run(self, report: Callable[[float], None]) -> Reached: ...

    def reached(self) -> Reached | None: ...


class Conclusion(NamedTuple):
    solution: Solution
    stopped: Stopped | None

    @property
    def failure(self) -> str:
        return self.stopped.message if self.stopped else ""


def conclude(
    work: Work, runner: Runner, *, throw: bool = False, progress: bool | None = False
) -> Conclusion:
    problem, reached = work.problem, None
    try:
        with problem.session(), progress_bar(problem.grid, progress) as report:
            reached = work.run(lambda time: report(time, runner.runs))
        if reached.stopped and throw:
            raise eqx.EquinoxRuntimeError(
                f"{reached.stopped.message} The error's `.partial` holds the windows before it. "
                "Pass throw=False to get the failure in `result`."
            )
    except BaseException as error:
        if reached := reached or work.reached():
            with contextlib.suppress(AttributeError):  # an exception may be frozen
                error.partial = _solution(problem, _finished(reached), runner)  # pyright: ignore
        raise
    return Conclusion(_solution(problem, reached, runner), reached.stopped)


def _finished(reached: Reached) -> Reached:
    """The accepted windows, on their own times."""
    kept = min(int(np.isfinite(y).all((1, 2)).cumprod().sum()) for y in reached.ys.values())
    history = reached.history
    return reached._replace(
        ts=reached.ts[:kept],
        ys={key: y[:kept] for key, y in reached.ys.items()},
        # A part is no success where a tolerance was asked for, since its error is not known.
        stopped=None if reached.error is None else reached.stopped or _UNFINISHED,
        history=None if history is None else history[: reached.counts["windows"]],
    )


def _solution(problem: HostProblem, reached: Reached, runner: Runner) -> Solution:
    modules, stopped = Modules(problem.system), reached.stopped
    counts = {n: reached.counts[n] for n in ("iterations", "sweeps", "windows", "rejected")}
    is_cut_short = stopped and reached.time < problem.grid.t1
    counts |= {"failed_window": counts["windows"] if is_cut_short else -1, "runs": runner.runs}
    states = {key: problem.members[key].as_given(each) for key, each in reached.states.items()}
    fields: dict[str, Any] = {
        "ts": reached.ts,
        "ys": modules.as_given({key: y.swapaxes(0, 1) for key, y in reached.ys.items()}),
        "x1": modules.as_given(states),
        "result": stopped.result if stopped else RESULTS.successful,
        "residual": np.float64(reached.residual),
        "stats": {name: np.int64(count) for name, count in counts.items()},
        "history": reached.history,
        "error": None if reached.error is None else np.float64(reached.error),
    }
    return Solution(**fields, work=runner.work(), _output_names=modules.output_names)
