"""Loading an FMU's shared library, and creating instances in it."""

import _ctypes
import contextlib
import ctypes
import functools
import pathlib
import sys
import threading
import weakref
from ctypes import c_size_t, c_void_p
from typing import Any

from .log import logger2, logger3
from .messages import Binary, Failure

_CO_SIMULATION = 1  # from FMI 2's enumeration
_loading = threading.Lock()
_locks: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()  # by library


@functools.cache
def _allocators() -> tuple[c_void_p, c_void_p]:
    libc = ctypes.CDLL("msvcrt" if sys.platform == "win32" else None)
    return ctypes.cast(libc.calloc, c_void_p), ctypes.cast(libc.free, c_void_p)


@functools.cache
def _log_proxy(path: str) -> Any:
    return ctypes.CDLL(path).addLoggerProxy


class Library:
    """An FMU's shared library, loaded."""

    def __init__(self, binary: Binary) -> None:
        self.binary, self.corrupt = binary, False
        self._functions: dict[str, Any] = {}
        with _loading:  # many FMUs touch globals when they are created or freed
            self.lock = _locks.setdefault(binary["library"], threading.RLock())
        path = pathlib.Path(binary["library"])
        try:
            self.dll = ctypes.CDLL(str(path))
        except OSError:
            try:  # some look for their dependencies in the working directory
                with _loading, contextlib.chdir(path.parent):
                    self.dll = ctypes.CDLL(str(path))
            except OSError as error:
                raise Failure("load", f"its binary could not be loaded ({error})", []) from None

    def function(self, name: str) -> Any:
        if name not in self._functions:
            version = self.binary["version"]
            own = f"fmi{version}{name.replace('FMUState', 'FMUstate') if version == 2 else name}"
            try:
                self._functions[name] = getattr(self.dll, own)
            except AttributeError:
                raise Failure("incomplete", f"its binary lacks the function {own}", []) from None
        return self._functions[name]

    def instantiate(self, name: str, key: int) -> tuple[c_void_p, Any, str]:
        """The instance or null, the arguments that it may point to, and the function's name."""
        binary, environment = self.binary, c_void_p(key)
        label, token = name.encode(), binary["token"].encode()
        resources = pathlib.Path(binary["folder"], "resources")
        logging = int(not binary["log_categories"])
        if binary["version"] == 2:
            logger = ctypes.cast(logger2, c_void_p)
            callbacks = (c_void_p * 5)(logger, *_allocators(), None, environment)
            if binary["log_proxy"]:
                _log_proxy(binary["log_proxy"])(callbacks)
            create, location = self.function("Instantiate"), resources.as_uri().encode()
            arguments = (label, _CO_SIMULATION, token, location, callbacks, 0, logging)
        else:
            create = self.function("InstantiateCoSimulation")
            location = bytes(resources / "_")[:-1]  # must end with a separator
            flags = (0, logging, 0, 0)  # not visible, no event mode, no early return
            unused = None, c_size_t(0)  # intermediate variables
            arguments = (label, token, location, *flags, *unused, environment, logger3, None)
        create.restype = c_void_p
        with self.lock:
            return c_void_p(create(*arguments)), arguments, create.__name__

    def unload(self) -> None:
        # PythonFMU's library stays loaded, and at exit frees twice what this frees once.
        if release := getattr(self.dll, "finalizePythonInterpreter", None):
            with self.lock:
                release()
        if not self.corrupt:  # or its destructors would run
            unload = "FreeLibrary" if sys.platform == "win32" else "dlclose"
            getattr(_ctypes, unload)(self.dll._handle)
