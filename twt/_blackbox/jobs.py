"""Running the black boxes of a sweep, on this thread or through an executor."""

import concurrent.futures
import importlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .errors import StartAgain, StepRejected, Unreliable
from .members import Answer

_GRACE_SECONDS = 1.0  # for runs that cannot be cancelled, before their boxes are closed


class Job(NamedTuple):
    member: Any  # `Boxes`, for a `Runner`
    module: int
    ts: np.ndarray
    x0: Any
    us: np.ndarray


class Runner:
    def __init__(self, executor: concurrent.futures.Executor | None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"`executor` must be a concurrent.futures.Executor, got {executor!r:.80}."
            )
        self._executor, self.runs = executor, 0
        self._threads: concurrent.futures.Executor | None = None

    def run(self, jobs: Sequence[Job], window: Callable[[], str]) -> list[Answer | StepRejected]:
        """The answers, in order. An error gets a note of its module and of `window()`."""
        if self._executor is None:
            return [self._answer(job, self._call(job), window) for job in jobs]
        futures: list[concurrent.futures.Future[Any]] = []
        try:
            for job in jobs:
                futures.append(self._submit(self._executor, job))
            places = {future: n for n, future in enumerate(futures)}
            answers = {
                places[future]: self._answer(jobs[places[future]], future.result, window)
                for future in concurrent.futures.as_completed(futures)
            }
            return [answers[n] for n in range(len(jobs))]
        except BaseException as error:
            running = [future for future in futures if not future.cancel()]
            concurrent.futures.wait(running, _GRACE_SECONDS)
            _explain(error)
            raise

    def as_completed(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Answer | Exception]]:
        """Each job's place in `jobs` and its answer or its own error, as soon as it has ended."""
        if self._executor is None:
            yield from ((n, _attempt(job, self._call(job))) for n, job in enumerate(jobs))
            return
        pending: dict[concurrent.futures.Future[Any], int] = {}
        try:
            for n, job in enumerate(jobs):
                pending[self._executor.submit(_for(self._executor, self._call(job)))] = n
            for future in concurrent.futures.as_completed(list(pending)):
                n = pending.pop(future)
                if (error := future.exception()) and (_is_pickling(error) or _is_death(error)):
                    raise error
                yield n, _attempt(jobs[n], future.result)
        except BaseException as error:
            running = [future for future in pending if not future.cancel()]
            if not isinstance(error, GeneratorExit):  # what has been paid for is still handed over
                done, _ = concurrent.futures.wait(running, _GRACE_SECONDS)
                for n, future in ((pending[f], f) for f in done if not f.exception()):
                    yield n, _attempt(jobs[n], future.result)
            _explain(error)
            raise

    def _call(self, job: Job) -> Callable[[], Any]:
        self.runs += 1
        return job.member.call(job.module, job.ts, job.x0, job.us)

    def _submit(self, executor: concurrent.futures.Executor, job: Job) -> Any:
        in_processes = isinstance(executor, concurrent.futures.ProcessPoolExecutor)
        if in_processes and job.member.restart == "fork":
            # It has processes of its own, and only this one can reach its snapshots.
            executor = self._threads = self._threads or concurrent.futures.ThreadPoolExecutor()
        return executor.submit(_for(executor, self._call(job)))

    def _answer(
        self, job: Job, result: Callable[[], Any], window: Callable[[], str]
    ) -> Answer | StepRejected:
        try:
            return job.member.read(job.module, result(), job.ts)
        except Exception as error:
            error.add_note(f"Raised by module {job.member.name(job.module)} in {window()}.")
            if isinstance(error, StepRejected):
                return error
            if isinstance(error, Unreliable) and job.member.do_without(error):
                raise StartAgain from None
            raise


def _attempt(job: Job, result: Callable[[], Any]) -> Answer | Exception:
    try:
        return job.member.read(job.module, result(), job.ts)
    except Exception as error:
        return error


def _is_pickling(error: BaseException) -> bool:
    return bool(
        re.search(r"pickl|seriali[sz]|Can't get (local object|attribute)", repr(error), re.I)
    )


def _is_death(error: BaseException) -> bool:
    return isinstance(error, concurrent.futures.BrokenExecutor) or "KilledWorker" in repr(
        type(error)
    )


def _for(executor: concurrent.futures.Executor, call: Callable[[], Any]) -> Callable[[], Any]:
    """Dask waits for ever for a result that does not pickle, so there the task itself tries."""
    if not type(executor).__module__.startswith("distributed."):
        return call

    def run_box() -> Any:  # local, so that it travels by value and no worker imports twt
        answer = call()
        importlib.import_module("cloudpickle").dumps(answer)
        return answer

    return run_box


def _explain(error: BaseException) -> None:
    """Say what an executor's own errors mean for the solve."""
    if _is_pickling(error):
        raise TypeError(
            "To run in another process, a black box, its states and its parameters must pickle. "
            "Use a ThreadPoolExecutor, or for a box in Python, define `run` at the top level of a "
            f"module and keep plain data in the state. The cause: {error} "
            + " ".join(getattr(error, "__notes__", ()))
        ) from error
    if _is_death(error):
        error.add_note(
            "A worker died. A black box may have crashed it or exhausted its memory, or the worker "
            "could not import the box's `run`."
        )
