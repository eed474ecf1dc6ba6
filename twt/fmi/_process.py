"""An instance in a process of its own, with the methods of one in this process."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from ._native import LOG_LINES, LOG_WIDTH, Binary, Failure

_FORKS = hasattr(os, "fork")
_LOAD_SECONDS = 60.0  # starting Python and loading a library, on a busy machine
_CLOSE_SECONDS = 2.0  # for an FMU to free itself, before it is killed


class Worker:
    """A process that holds one instance at a time, and can start afresh between two.

    If this process dies, the worker removes `folder`, unless that is empty.
    """

    def __init__(self, folder: str) -> None:
        self._output = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._lock, self.alive = threading.Lock(), True
        theirs, self._lifeline = os.pipe()
        command = [sys.executable, "-P", "-u", str(Path(__file__).with_name("_worker.py"))]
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

    def request(self, method: str, arguments: Any, seconds: float | None) -> tuple[Any, Any, bool]:
        """The result, the failure's kind and cause, and whether the instance is still usable."""
        process: Any = self._process
        late = threading.Event()
        timer = threading.Timer(seconds or 0, lambda: (late.set(), self.kill()))
        timer.daemon = True
        try:
            if seconds is not None:
                timer.start()
            self._output.truncate(0)
            pickle.dump((method, arguments), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.kill()
            if late.is_set():
                return None, ("timeout", f"it did not finish within {seconds:g} s"), False
            return None, ("crash", f"its process died {_manner(process.returncode)}"), False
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


def _manner(code: int) -> str:
    with contextlib.suppress(ValueError):
        return f"of {signal.Signals(-code if code < 0 else code - 128).name}"
    return f"with exit code {code}"


class RemoteInstance:
    """`alone` says that no other instance may follow this one in the same process."""

    def __init__(self, worker: Worker, binary: Binary, timeout: float | None, alone: bool) -> None:
        self.worker, self._timeout, self._alone = worker, timeout, alone
        self._binary: Binary | None = binary
        self._usable = True

    @property
    def usable(self) -> bool:
        return self._usable and self.worker.alive

    def run(self, **arguments: Any) -> Any:
        if self._binary is not None:
            binary, self._binary = self._binary, None
            self._request("load", {"binary": binary}, _LOAD_SECONDS)
        return self._request("run", arguments, self._timeout)

    def serialise(self, key: int) -> bytes | None:
        return self._request("serialise", {"key": key}, self._timeout)

    def close(self) -> None:
        last = self._alone or not self._usable
        if self.worker.alive:
            self.worker.request("close", {"last": last}, _CLOSE_SECONDS)
        if last and not _FORKS:
            self.worker.kill()
        self._usable = False

    def _request(self, method: str, arguments: Any, seconds: float | None) -> Any:
        result, failure, self._usable = self.worker.request(method, arguments, seconds)
        if failure is not None:
            raise Failure(*failure, self.worker.log())
        return result
