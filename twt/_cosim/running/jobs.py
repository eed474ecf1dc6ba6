"""Running the black boxes of a sweep, on this thread or through an executor."""

import collections
import concurrent.futures
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from ..._model.errors import NotPicklable, StartAgain, StepRejected, Unreliable
from ..._model.modules import SINGLE_TYPE
from .members import Answer, Member
from .task import Task, answer_of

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
        self.steps, self._work = 0, collections.defaultdict[Any, list[int]](lambda: [0, 0])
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
                places[future]: self._answer(jobs[places[future]], _result(future), window)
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
                pending[self._executor.submit(Task(self._call(job), self._executor))] = n
            for future in concurrent.futures.as_completed(list(pending)):
                n = pending.pop(future)
                if _stops_all(answer := _attempt(jobs[n], _result(future))):
                    raise answer
                yield n, answer
        except BaseException as error:
            running = [future for future in pending if not future.cancel()]
            if not isinstance(error, GeneratorExit):  # what has been paid for is still handed over
                done, _ = concurrent.futures.wait(running, _GRACE_SECONDS)
                for n, future in ((pending[f], f) for f in done if not f.exception()):
                    if not _stops_all(answer := _attempt(jobs[n], _result(future))):
                        yield n, answer
            _explain(error)
            raise

    def count(self, member: Member, modules: Iterable[int], steps: int) -> None:
        """One run of each of `modules`."""
        for module in modules:
            counts = self._work[module if member.key == SINGLE_TYPE else member.key]
            counts[:], self.steps = (counts[0] + 1, counts[1] + steps), self.steps + steps

    def work(self) -> dict[Any, dict[str, int]]:
        return {name: {"runs": runs, "steps": steps} for name, (runs, steps) in self._work.items()}

    def _call(self, job: Job) -> Callable[[], Any]:
        self.runs += 1
        span, step = job.ts[-1] - job.ts[0], job.member.step
        self.count(job.member, [job.module], round(span / step) if step else len(job.ts) - 1)
        return job.member.call(job.module, job.ts, job.x0, job.us)

    def _submit(self, executor: concurrent.futures.Executor, job: Job) -> Any:
        in_processes = isinstance(executor, concurrent.futures.ProcessPoolExecutor)
        if in_processes and job.member.restart == "fork":
            # It has processes of its own, and only this one can reach its snapshots.
            executor = self._threads = self._threads or concurrent.futures.ThreadPoolExecutor()
        return executor.submit(Task(self._call(job), executor))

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


def _result(future: concurrent.futures.Future[Any]) -> Callable[[], Any]:
    return functools.partial(answer_of, future)


def _attempt(job: Job, result: Callable[[], Any]) -> Answer | Exception:
    try:
        return job.member.read(job.module, result(), job.ts)
    except Exception as error:
        return error


def _stops_all(answer: Answer | Exception) -> TypeGuard[Exception]:
    """Whether it is a failure of the executor, and not of one run."""
    return isinstance(answer, NotPicklable) or _is_death(answer)


def _is_death(error: object) -> bool:
    return isinstance(error, concurrent.futures.BrokenExecutor) or "KilledWorker" in repr(
        type(error)
    )


def _explain(error: BaseException) -> None:
    if _is_death(error):
        error.add_note(
            "A worker died. A black box may have crashed it or exhausted its memory, or the worker "
            "could not start."
        )
