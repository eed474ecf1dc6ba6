"""Processes that end when the command does, however it ends."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any

_SET_PARENT_DEATH_SIGNAL = 1  # an option of Linux's prctl
_GRACE_SECONDS = 2.0  # for interrupted runs to clean up


@contextlib.contextmanager
def pool_of_workers(count: int, prepare: Callable[[], Any]) -> Iterator[ProcessPoolExecutor]:
    """After an error or Ctrl-C, it does not wait for runs whose results nobody would take."""
    others = set(multiprocessing.active_children())
    with _Pool(count, multiprocessing.get_context("spawn"), _start, (prepare,)) as pool:
        try:
            yield pool
        except BaseException:
            workers = set(multiprocessing.active_children()) - others
            pool.shutdown(wait=False, cancel_futures=True)
            deadline = time.monotonic() + _GRACE_SECONDS
            for worker in workers:
                worker.join(max(0, deadline - time.monotonic()))
                worker.kill()
            raise


class _Pool(ProcessPoolExecutor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(_interruptibly, fn, *args, **kwargs)


def _start(prepare: Callable[[], Any]) -> None:
    """End this process when its parent ends, and leave Ctrl-C for the parent to report."""
    # Not SIG_IGN, which the programs that a black box starts would inherit.
    signal.signal(signal.SIGINT, lambda *_: None)
    if sys.platform == "linux":  # the thread below is helpless while native code holds the GIL
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()
    prepare()


def _interruptibly(fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Ctrl-C reaches a run, so that it can clean up."""
    idle = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return fn(*args, **kwargs)
    finally:
        signal.signal(signal.SIGINT, idle)
