"""The program that holds an instance in a process of its own.

It is started by its path, so it imports neither twt nor JAX. Requests are pickled to its standard
input and replies to its standard output. All that the FMU prints or logs goes to standard error.
"""

import contextlib
import importlib.util
import os
import pickle
import select
import shutil
import signal
import sys
from collections.abc import Callable
from typing import IO, Any


def serve(native: Any, requests: IO[bytes], replies: IO[bytes]) -> None:
    """Answer requests for one instance after another, until one is the last of this process."""
    instance: Any = None
    last = False
    while not last:
        method, arguments = pickle.load(requests)
        last = arguments.pop("last", False)
        result = failure = None
        try:
            if method == "load":
                library = native.Library(**arguments)
                instance = native.Instance(library, lambda line: os.write(2, _encode(line)))
            elif instance is not None:
                result = getattr(instance, method)(**arguments)
        except native.Failure as error:
            failure = error.args[:2]
        pickle.dump((result, failure, instance is not None and instance.usable), replies)
        replies.flush()


def _encode(line: str) -> bytes:
    return f"{line}\n".encode()


def supervise(work: Callable[[], None], lifeline: int, folder: str) -> int:
    """Do `work` in one forked process after another, which is far cheaper than starting Python.

    This process never runs the FMU's code, so it can end one that hangs. It does so when the
    parent writes to `lifeline`, or closes it by dying. Returns the last exit code.
    """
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
        ready = select.select([lifeline, finished], [], [])[0]
        os.close(finished)
        for kill in (os.kill, os.killpg):  # the group holds any program that the FMU started
            with contextlib.suppress(OSError):
                kill(child, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        # A dying parent's pipes close one by one, so its child may have noticed first.
        if lifeline in ready or (code and select.select([lifeline], [], [], 0.05)[0]):
            if not os.read(lifeline, 1) and folder:
                shutil.rmtree(folder, ignore_errors=True)
            return code
        if code:
            return code


def main() -> None:
    path = os.path.join(os.path.dirname(__file__), "_native.py")
    spec: Any = importlib.util.spec_from_file_location("_twt_native", path)
    native = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(native)
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if len(sys.argv) == 1:  # no fork on this platform
        serve(native, requests, replies)
        os._exit(0)
    lifeline = os.dup(int(sys.argv[1]))  # `select` takes only low numbers
    code = supervise(lambda: serve(native, requests, replies), lifeline, sys.argv[2])
    os._exit(128 - code if code < 0 else code)  # a signal, as a shell reports it


if __name__ == "__main__":
    main()
