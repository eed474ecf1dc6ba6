"""Checking one built-in case in a second process, since compiling keeps only one core busy."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

from ._cache import keep_compiled_programs
from ._processes import become_worker
from ._targets import load_cases

if TYPE_CHECKING:
    from .._finding import Finding

SLOWEST = "hodgkin-huxley"


def _check(seed: int, findings: Connection) -> None:
    become_worker()
    import jax

    from .._checks.registry import checks
    from .._evidence.context import CheckContext
    from .._runner.schedule import run_all

    jax.config.update("jax_enable_x64", True)
    shelf = keep_compiled_programs()
    findings.send(run_all(CheckContext(load_cases(SLOWEST)[0], seed), checks(), shelf=shelf))


@contextlib.contextmanager
def started(seed: int) -> "Iterator[Callable[[], list[Finding] | None]]":
    """Yields a function that waits for the findings. Without them it returns `None`."""
    import jax

    if jax.default_backend() != "cpu":  # each process would preallocate most of the device's memory
        yield lambda: None
        return
    spawn = multiprocessing.get_context("spawn")
    receiver, sender = spawn.Pipe(duplex=False)
    process = spawn.Process(target=_check, args=(seed, sender), daemon=True)
    process.start()
    sender.close()  # so that the pipe ends if the process dies

    def wait() -> "list[Finding] | None":
        try:
            return receiver.recv()
        except (EOFError, OSError):
            return None

    try:
        yield wait
    finally:
        process.kill()
        process.join()
        receiver.close()
