"""One run of a box as an executor gets it, so that it gives what it would give on this thread."""

import concurrent.futures
import functools
import pickle
import sys
import types
import uuid
from collections.abc import Callable
from multiprocessing.reduction import ForkingPickler
from typing import Any

import jax

from ..._model.errors import NotPicklable

# Each holds for one thread, and a new process starts without it.
_PRECISION = "enable_x64", "default_matmul_precision"

# "answer" and the answer, "pickled" and its pickle, or "refused" and the cause.
_Reply = tuple[str, Any]


class Task:
    """Where it leaves this process, it pickles the run and the answer itself.

    So their arrays are unpickled in the caller's precision, and a failure to pickle is known by
    where it happens. Dask would wait for ever for an answer that does not pickle.
    """

    __name__ = "run_box"  # on Dask's dashboard

    def __init__(self, call: Callable[[], Any], executor: concurrent.futures.Executor) -> None:
        self._call, self._id = call, uuid.uuid4().hex  # Dask merges tasks that pickle alike
        # Never lowered: a box may raise its own precision, which only its worker then knows.
        self._settings = {n: v for n in _PRECISION if (v := getattr(jax.config, f"jax_{n}"))}
        in_a_pool = isinstance(executor, concurrent.futures.ProcessPoolExecutor)
        self._cloudpickle = None if in_a_pool else sys.modules.get("cloudpickle")
        # Another executor may have a pickler that can do more than ours.
        self._is_known = in_a_pool or type(executor).__module__.startswith("distributed.")

    def __call__(self) -> _Reply:
        return _run(self._call, self._settings)

    def __reduce__(self) -> tuple[Any, ...]:
        run, dumps = _run, ForkingPickler.dumps
        if self._cloudpickle:  # a copy travels by value, so that the worker needs no twt
            run, dumps = types.FunctionType(_run.__code__, {}), self._cloudpickle.dumps
        try:
            call = bytes(dumps(self._call))
        except Exception as error:
            if self._is_known:
                return functools.partial, (tuple, ("refused", f"{type(error).__name__}: {error}"))
            return functools.partial, (_run, self._call, self._settings)
        task = functools.partial(run, call, self._settings, dumps, self._is_known, self._id)
        return pickle.loads, (bytes(dumps(task)),)


def answer_of(future: concurrent.futures.Future[_Reply]) -> Any:
    """What the box returned. Call it on the thread that made the task."""
    kind, value = future.result()
    if kind == "answer":
        return value
    if kind == "pickled":
        try:
            return pickle.loads(value)
        except Exception as error:
            value = f"{type(error).__name__}: {error}"
    raise NotPicklable(
        "To run in another process, a black box, its states and its parameters must pickle. Use a "
        "ThreadPoolExecutor, or for a box in Python, define `run` at the top level of a module and "
        f"keep plain data in the state. The cause: {value}"
    )


def _run(
    call: Any, settings: dict[str, Any], dumps: Any = None, is_known: bool = False, *_: Any
) -> _Reply:
    """With `dumps`, `call` is a pickle. This may use no global, since it travels without them."""
    import contextlib
    import importlib.util
    import pickle

    with contextlib.ExitStack() as stack:
        for name, value in settings.items() if importlib.util.find_spec("jax") else ():
            stack.enter_context(getattr(importlib.import_module("jax"), name)(value))
        if dumps is None:
            return "answer", call()
        try:
            call = pickle.loads(call)
        except Exception as error:
            return "refused", f"{type(error).__name__}: {error}"
        try:
            answer = call()
        except Exception as error:
            try:  # an error that does not unpickle would break a pool of processes
                if dumps.__module__.startswith("multiprocessing"):
                    pickle.loads(dumps(error))
            except Exception:
                raise RuntimeError(f"{type(error).__name__}: {error}") from error
            raise
        try:
            return "pickled", bytes(dumps(answer))
        except Exception as error:
            return (
                ("refused", f"{type(error).__name__}: {error}") if is_known else ("answer", answer)
            )
