"""Checking one built-in case in a second process, since compiling keeps only one core busy."""

import contextlib
import multiprocessing
import signal
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ._targets import load_cases

if TYPE_CHECKING:
    from .._finding import Finding

SLOWEST = "hodgkin-huxley"


def _check(seed: int) -> "list[Finding]":
    import jax

    from .._verify import verify

    jax.config.update("jax_enable_x64", True)
    return verify(load_cases(SLOWEST)[0], seed=seed).findings


@contextlib.contextmanager
def started(seed: int) -> Iterator[Any]:
    """Yields a handle whose `get()` waits for the findings."""
    quietly = signal.signal, (signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to report
    with multiprocessing.get_context("spawn").Pool(1, *quietly) as pool:
        yield pool.apply_async(_check, (seed,))
