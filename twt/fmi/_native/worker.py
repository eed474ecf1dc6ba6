"""The program that holds an instance in a process of its own.

Requests are pickled to its standard input and replies to its standard output. All that the FMU
prints or logs goes to standard error.
"""

import contextlib
import functools
import math
import os
import pickle
import select
import shutil
import signal
import sys
import warnings
from collections.abc import Callable
from typing import IO, Any

from .instance import Instance
from .library import Library
from .messages import Binary, Failure, manner_of_death

_WATCH_SECONDS = 0.5  # between two looks at the parent


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """Answer requests for one instance after another, until one is the last of this process."""
    instance: Any = None
    last, own_files = False, _listing("fd")
    while not last:
        method, arguments = pickle.load(requests)
        last = arguments.pop("last", False)
        if method == "load":
            sys.path[:] = dict.fromkeys([*sys.path, *arguments.pop("path")])
            instance, failure = _attempt(functools.partial(_load, **arguments))
            result = None
        elif instance is None:
            result = failure = None
        elif method == "fork":
            run = functools.partial(instance.run, **arguments)
            result, failure = _in_a_fork(run, own_files)
        else:
            work = functools.partial(getattr(instance, method), **arguments)
            result, failure = _attempt(work)
        health = (instance.usable, instance.restorable) if instance else (False, False)
        pickle.dump((result, failure, health), replies)
        replies.flush()


def _load(binary: Binary, name: str) -> Instance:
    return Instance(Library(binary), name, lambda line: os.write(2, f"{line}\n".encode()))


def _attempt(work: Callable[[], Any]) -> tuple[Any, Any]:
    try:
        return work(), None
    except Failure as failure:
        return None, (failure.kind, failure.cause, failure.reached)


def _listing(kind: str) -> set[str] | None:
    """The open files or the threads of this process, on a system that lists them."""
    with contextlib.suppress(OSError):
        folder = f"/proc/self/{kind}"
        return {name for name in os.listdir(folder) if os.path.lexists(f"{folder}/{name}")}
    return None


def _obstacle(own_files: set[str] | None) -> str | None:
    """Why a forked copy of this process would not be a true and separate one."""
    if own_files is None or not hasattr(os, "fork"):
        return "that needs Linux"
    if (_listing("fd") or own_files) - own_files:
        return "it has a file or a socket open"
    if len(_listing("task") or ()) > 1:
        # A library that is ready for a fork ends its threads at one, as OpenBLAS does.
        with warnings.catch_warnings(action="ignore"):
            if (child := os.fork()) == 0:
                os._exit(0)
        os.waitpid(child, 0)
        if len(_listing("task") or ()) > 1:
            return "it has threads of its own"
    return None


def _in_a_fork(work: Callable[[], Any], own_files: set[str] | None) -> tuple[Any, Any]:
    try:
        if obstacle := _obstacle(own_files):
            return None, ("fork", obstacle, math.nan)
        source, sink = os.pipe()
        child = os.fork()
    except OSError as error:
        return None, ("fork", f"the system refused ({error})", math.nan)
    if child == 0:
        code = 1
        try:
            with os.fdopen(sink, "wb") as stream:
                pickle.dump(_attempt(work), stream)
            code = 0
        finally:
            os._exit(code)
    os.close(sink)
    answer = None
    with os.fdopen(source, "rb") as stream, contextlib.suppress(EOFError, pickle.UnpicklingError):
        answer = pickle.load(stream)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return answer or (None, ("crash", manner_of_death(code), math.nan))


def supervise(work: Callable[[], None], lifeline: int, folder: str) -> int:
    """Do `work` in one forked process after another, which is far cheaper than starting Python.

    This process never runs the FMU's code, so it can end one that hangs. It does so when the
    parent writes to `lifeline`, or dies. Returns the last exit code.
    """
    parent = os.getppid()
    while True:
        finished, held = os.pipe()
        if (child := os.fork()) == 0:
            code = 1
            try:
                os.setpgid(0, 0)
                work()
                code = 0
            finally:
                os._exit(code)
        os.close(held)
        ready = []
        while not ready and os.getppid() == parent:  # a fork of the parent keeps `lifeline` open
            ready = select.select([lifeline, finished], [], [], _WATCH_SECONDS)[0]
        os.close(finished)
        for kill in (os.kill, os.killpg):  # the group holds any program that the FMU started
            with contextlib.suppress(OSError):
                kill(child, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        orphaned = os.getppid() != parent
        # A dying parent's pipes close one by one, so its child may have noticed first.
        if orphaned or lifeline in ready or (code and select.select([lifeline], [], [], 0.05)[0]):
            if folder and (orphaned or not os.read(lifeline, 1)):
                shutil.rmtree(folder, ignore_errors=True)
            return code
        if code:
            return code


def main() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if len(sys.argv) == 1:  # no fork on this platform
        serve(requests, replies)
        os._exit(0)
    lifeline = os.dup(int(sys.argv[1]))  # `select` takes only low numbers
    code = supervise(lambda: serve(requests, replies), lifeline, sys.argv[2])
    os._exit(128 - code if code < 0 else code)  # a signal, as a shell reports it
