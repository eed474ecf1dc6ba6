"""An instance in a process of its own, with the methods of one in this process."""

import contextlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from typing import Any

from .._native import start
from .._native.log import LOG_LINES, LOG_WIDTH
from .._native.messages import Binary, Failure, manner_of_death

_FORKS = hasattr(os, "fork")
_LOAD_SECONDS = 60.0  # starting Python and loading a library, on a busy machine
_MOST_INSTANCES = 32  # one after another in a process, so that what they leak cannot add up
_CLOSE_SECONDS = 2.0  # for an FMU to free itself, before it is killed
_LOST = False, False


class Worker:
    """A process that holds one instance at a time, and can start afresh between two.

    If this process dies, the worker removes `folder`, unless that is empty.
    """

    def __init__(self, folder: str) -> None:
        self._output = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._lock, self.alive = threading.Lock(), True
        self.instances = 0  # since it last started afresh
        theirs, self._lifeline = os.pipe()
        command = [sys.executable, "-P", "-u", start.__file__]
        try:
            self._process = subprocess.Popen(
                [*command, str(theirs), folder] if _FORKS else command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._output,
                pass_fds=[theirs] if _FORKS else [],
                start_new_session=True,  # Ctrl-C is for the parent to handle
            )
        finally:
            os.close(theirs)

    def request(self, method: str, arguments: Any, seconds: float | None) -> tuple[Any, Any, Any]:
        """The result, the failure's details, and whether the instance is usable and restorable."""
        process: Any = self._process
        late = threading.Event()
        timer = threading.Timer(seconds or 0, lambda: (late.set(), self.kill()))
        timer.daemon = True
        try:
            if seconds is not None:
                timer.start()
            self._output.truncate(self._output.seek(0))  # the worker shares this position
            pickle.dump((method, arguments), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.kill()
            if late.is_set():
                return None, ("timeout", f"it did not finish within {seconds:g} s", math.nan), _LOST
            return None, ("crash", manner_of_death(process.returncode), math.nan), _LOST
        except BaseException:  # Ctrl-C, after which the reply would be out of turn
            self.kill()
            raise
        finally:
            timer.cancel()

    def log(self) -> list[str]:
        self._output.seek(max(0, self._output.seek(0, os.SEEK_END) - LOG_LINES * LOG_WIDTH))
        lines = self._output.read().decode(errors="replace").splitlines()
        return [line[:LOG_WIDTH] for line in lines[-LOG_LINES:]]

    def kill(self) -> None:
        """End the process and wait for it. Any thread may do so at any time."""
        with self._lock:
            if self.alive:
                self.alive = False
                with contextlib.suppress(OSError):
                    os.write(self._lifeline, b"!")
                os.close(self._lifeline)
            try:
                self._process.wait(_CLOSE_SECONDS if _FORKS else 0)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()

    def close(self) -> None:
        self.kill()
        for stream in (self._process.stdin, self._process.stdout, self._output):
            with contextlib.suppress(OSError):
                if stream is not None:
                    stream.close()


class RemoteInstance:
    """`alone` says that no other instance may follow this one in the same process."""

    def __init__(
        self, worker: Worker, binary: Binary, name: str, timeout: float | None, alone: bool
    ) -> None:
        self.worker, self._timeout, self._alone = worker, timeout, alone
        # An FMU in Python may import what this process can.
        self._load: Any = {"binary": binary, "name": name, "path": sys.path}
        self._usable = self._restorable = True

    @property
    def usable(self) -> bool:
        return self._usable and self.worker.alive

    @property
    def restorable(self) -> bool:
        return self._restorable and self.worker.alive

    def run(self, *, fork: bool = False, seconds: float | None = None, **arguments: Any) -> Any:
        """With `fork`, a copy of the process runs, and the instance stays as it is."""
        if self._load is not None:
            load, self._load = self._load, None
            self._request("load", load, _LOAD_SECONDS)
        return self._request("fork" if fork else "run", arguments, self._timeout or seconds)

    def serialise(self, key: int) -> bytes | None:
        return self._request("serialise", {"key": key}, self._timeout)

    def close(self) -> None:
        self.worker.instances += 1
        last = self._alone or not self._usable or self.worker.instances >= _MOST_INSTANCES
        self.worker.instances *= not last
        if self.worker.alive:
            self.worker.request("close", {"last": last}, _CLOSE_SECONDS)
        if last and not _FORKS:
            self.worker.kill()
        self._usable, self._restorable = _LOST

    def _request(self, method: str, arguments: Any, seconds: float | None) -> Any:
        result, failure, health = self.worker.request(method, arguments, seconds)
        self._usable, self._restorable = health
        if failure is not None:
            kind, cause, reached = failure
            raise Failure(kind, cause, self.worker.log(), reached)
        return result
