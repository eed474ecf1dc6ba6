"""Ending the process after Ctrl-C."""

import atexit
import contextlib
import gc
import io
import os
import signal
from typing import NoReturn

_BUFFERED = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)


def exit_at_once(status: int) -> NoReturn:
    """Run the exit handlers and flush every file, but leave native libraries as they are.

    Ctrl-C abandons a compilation without stopping it. At a normal exit, XLA's globals are destroyed
    under that thread, which ends in a segmentation fault.
    """
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # in case a handler hangs
    atexit._run_exitfuncs()
    for each in gc.get_objects():
        if issubclass(type(each), _BUFFERED):
            with contextlib.suppress(OSError, ValueError):
                each.flush()
    os._exit(status)
