"""The calling sequence of FMI 2 and 3 co-simulation.

Worker processes load this file by its path, so it imports only the standard library, and its
methods take and return only built-in types.
"""

import _ctypes
import collections
import contextlib
import ctypes
import functools
import itertools
import math
import pathlib
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from ctypes import CFUNCTYPE, byref, c_char_p, c_double, c_int, c_size_t, c_uint32, c_void_p
from typing import Any, TypedDict

WARNING, DISCARD, ERROR, FATAL = 1, 2, 3, 4
LOG_LINES, LOG_WIDTH = 12, 400  # a screenful
TIME_RTOL = 1e-9  # far above the round-off of a grid, and far below any step
_CO_SIMULATION, _LAST_SUCCESSFUL_TIME, _TERMINATED = 1, 2, 3  # from FMI 2's enumerations

# The type in the functions' names, the value references, the number of values, and the values:
# a list of encoded strings, or rows of C numbers as bytes. Outputs give the bytes in one row.
Values = tuple[str, tuple[int, ...], int, Any]
# The start time, what is set before initialisation, and what is set during it.
Origin = tuple[float, list[Values], list[Values]]


class Binary(TypedDict):
    """What it takes to instantiate an unpacked FMU."""

    version: int
    folder: str
    library: str
    name: str
    token: str
    log_categories: list[str] | None  # those to turn on, or None for all
    log_proxy: str | None  # FMPy's library that formats FMI 2's variadic messages


class Failure(Exception):
    """Its arguments are the kind of failure, which selects a remedy, the cause and the log."""


_Logger2 = CFUNCTYPE(None, c_void_p, c_char_p, c_int, c_char_p, c_char_p)
_Logger3 = CFUNCTYPE(None, c_void_p, c_int, c_char_p, c_char_p)
_listeners: dict[int, Callable[[str], Any]] = {}
_keys = itertools.count(1)
_loading = threading.Lock()
_locks: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()  # by library


def _record(key: int, status: int, category: bytes | None, message: bytes | None) -> None:
    text = (message or b"").decode(errors="replace").strip()
    if listener := _listeners.get(key):
        for line in text.splitlines():
            listener(line[:LOG_WIDTH])
    elif key is None:  # FMPy's own instances, whose proxy has one target for the whole process
        print(text)


_logger2 = _Logger2(lambda key, name, *rest: _record(key, *rest))
_logger3 = _Logger3(_record)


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
        version = self.binary["version"]
        name = f"fmi{version}{name.replace('FMUState', 'FMUstate') if version == 2 else name}"
        try:
            return getattr(self.dll, name)
        except AttributeError:
            raise Failure("incomplete", f"its binary lacks the function {name}", []) from None

    def unload(self) -> None:
        # PythonFMU's library stays loaded, and at exit frees twice what this frees once.
        if release := getattr(self.dll, "finalizePythonInterpreter", None):
            with self.lock:
                release()
        if not self.corrupt:  # or its destructors would run
            unload = "FreeLibrary" if sys.platform == "win32" else "dlclose"
            getattr(_ctypes, unload)(self.dll._handle)


class Instance:
    """One instance of an FMU. Its caller sees to it that calls do not overlap."""

    def __init__(self, library: Library, echo: Callable[[str], Any] | None = None) -> None:
        self._library, self._version = library, library.binary["version"]
        self._component = c_void_p()
        self._log: collections.deque[str] = collections.deque(maxlen=LOG_LINES)
        self._listener, self._key = echo or self._log.append, next(_keys)
        self._states: dict[int, c_void_p] = {}
        self._initialised = self._broken = False
        self.stopping = False  # set from outside, to end a run after its current step

    @property
    def usable(self) -> bool:
        return not (self._broken or self._library.corrupt)

    def run(
        self,
        *,
        origin: Origin | None,
        state: int | bytes | None,
        garbage: Sequence[int],
        once: Sequence[Values],
        at_start: Sequence[Values],
        at_middle: Sequence[Values],
        outputs: Sequence[Values],
        steps: Sequence[Sequence[float]],
        save: bool,
    ) -> tuple[list[bytearray], int | None, bool]:
        """Initialise from `origin`, restore `state`, set `once`, and take `steps`.

        A step is a time and a size, or two of each if there are inputs to set `at_middle`.
        Returns the outputs, the saved state, and whether the FMU has ended the simulation.
        Row 0 of the outputs is left empty after a rollback.
        """
        self._log.clear()
        if origin is not None:
            self._initialise(*origin)
        self._free_states(garbage)
        rows = [bytearray(size * (len(steps) + 1)) for *_, size in outputs]
        gets = [
            self._transfer("Get", group, data, len(steps) + 1)
            for group, data in zip(outputs, rows, strict=True)
        ]
        if state is None:
            for transfer in gets:
                self._move_row(*transfer)
        else:
            key = state if isinstance(state, int) else self._deserialise(state)
            self._call("SetFMUState", self._states[key], kind="rollback")
        self._set(once)
        starts, middles = (
            [self._transfer("Set", group, bytearray(group[3]), len(steps)) for group in groups]
            for groups in (at_start, at_middle)
        )
        ended = self._march(steps, starts, middles, gets, no_rollback=int(not save))
        return rows, self._save() if save else None, ended

    def serialise(self, key: int) -> bytes | None:
        """The state as bytes, or `None` if the FMU declines. A rollback may follow either."""
        size, state = c_size_t(), self._states[key]
        try:
            self._call("SerializedFMUStateSize", state, byref(size))
            data = ctypes.create_string_buffer(size.value)
            self._call("SerializeFMUState", state, data, size)
        except Failure:
            if self._library.corrupt:
                raise
            self._broken = False  # both standards let a rollback follow an error
            return None
        return data.raw or None

    def close(self) -> None:
        with contextlib.suppress(Failure):
            if self.usable:
                self._free_states(list(self._states))
                if self._initialised:
                    self._call("Terminate")
        with contextlib.suppress(Failure), self._library.lock:
            if self._component and not self._library.corrupt:
                self._library.function("FreeInstance")(self._component)
        self._component, self._broken = c_void_p(), True
        _listeners.pop(self._key, None)

    def _initialise(self, time: float, parameters: list[Values], inputs: list[Values]) -> None:
        self._instantiate()
        if categories := [name.encode() for name in self._library.binary["log_categories"] or []]:
            names = (c_char_p * len(categories))(*categories)
            self._call("SetDebugLogging", 1, c_size_t(len(names)), names, kind="start")
        experiment = (0, c_double(0), c_double(time), 0, c_double(0))  # no tolerance, no end
        self._set(parameters, "start")
        if self._version == 2:
            self._call("SetupExperiment", *experiment, kind="start")
        self._call("EnterInitializationMode", *experiment * (self._version == 3), kind="start")
        self._set(inputs, "start")
        self._call("ExitInitializationMode", kind="start")
        self._initialised = True

    def _instantiate(self) -> None:
        binary, key = self._library.binary, c_void_p(self._key)
        name, token = binary["name"].encode(), binary["token"].encode()
        resources = pathlib.Path(binary["folder"], "resources")
        logging = int(binary["log_categories"] is None)
        if self._version == 2:
            logger = ctypes.cast(_logger2, c_void_p)
            self._callbacks = (c_void_p * 5)(logger, *_allocators(), None, key)
            if binary["log_proxy"]:
                _log_proxy(binary["log_proxy"])(self._callbacks)
            create, location = self._library.function("Instantiate"), resources.as_uri().encode()
            arguments = (name, _CO_SIMULATION, token, location, self._callbacks, 0, logging)
        else:
            create = self._library.function("InstantiateCoSimulation")
            location = bytes(resources / "_")[:-1]  # must end with a separator
            flags = (0, logging, 0, 0)  # not visible, no event mode, no early return
            arguments = (name, token, location, *flags, None, c_size_t(0), key, _logger3, None)
        create.restype = c_void_p
        _listeners[self._key] = self._listener
        with self._library.lock:
            self._component = c_void_p(create(*arguments))
        if not self._component:
            self._broken = True
            raise Failure("instantiate", f"{create.__name__} returned no instance", list(self._log))

    def _transfer(self, verb: str, group: Values, data: Any, rows: int) -> tuple[Any, ...]:
        """A getter or setter, its arguments around the values, their buffer and a row's size."""
        kind, references, count, _ = group
        array = (c_uint32 * len(references))(*references)
        buffer = (ctypes.c_char * memoryview(data).nbytes).from_buffer(data)
        function = self._library.function(verb + kind)
        # FMI 2 has no last argument, and C ignores one too many.
        return function, array, c_size_t(len(array)), buffer, len(buffer) // rows, c_size_t(count)

    def _move_row(self, function: Any, *arguments: Any, kind: str = "step") -> None:
        references, length, buffer, _, count = arguments
        if (status := function(self._component, references, length, buffer, count)) > WARNING:
            raise self._failure(function, status, kind)

    def _set(self, groups: Sequence[Values], kind: str = "step") -> None:
        for group in groups:
            values = group[3]
            data = (c_char_p * len(values))(*values) if group[0] == "String" else bytearray(values)
            self._move_row(*self._transfer("Set", group, data, 1), kind=kind)

    def _march(
        self,
        steps: Sequence[Sequence[float]],
        starts: list[Any],
        middles: list[Any],
        gets: list[Any],
        no_rollback: int,
    ) -> bool:
        """The inner loop, written out because a Python call costs as much as a small FMU's step."""
        component, library, step = self._component, self._library, self._library.function("DoStep")
        time, size, reached, halt = c_double(), c_double(), c_double(), ctypes.c_uint16()
        arguments: tuple[Any, ...] = (component, time, size, no_rollback)
        if self._version == 3:  # `halt` holds the flags "terminate" and "early return"
            arguments += (byref(ctypes.c_bool()), byref(halt), byref(halt, 1), byref(reached))
        pieces = [(starts, 0, 1), (middles, 2, 3)] if middles else [(starts, 0, 1)]
        ended = False
        for n, times in enumerate(steps):
            if self.stopping or library.corrupt:
                raise Failure("stopped", f"its run was stopped at t = {times[0]:g}", [])
            for sets, at, by in pieces:
                time.value, size.value = times[at], times[by]
                for function, references, length, buffer, stride, count in sets:
                    row = byref(buffer, n * stride)
                    if (status := function(component, references, length, row, count)) > WARNING:
                        raise self._failure(function, status, "step", time.value)
                if (status := step(*arguments)) > WARNING or halt.value:
                    end = steps[-1][-2] + steps[-1][-1]
                    self._accept_end(step, status, time.value, bool(halt.value), reached, end)
                    ended = True
            for function, references, length, buffer, stride, count in gets:
                row = byref(buffer, (n + 1) * stride)
                if (status := function(component, references, length, row, count)) > WARNING:
                    raise self._failure(function, status, "step", time.value + size.value)
        return ended

    def _accept_end(
        self, step: Any, status: int, time: float, halted: bool, reached: c_double, end: float
    ) -> None:
        """Raise, unless the FMU has ended the simulation just where the run ends."""
        if status > DISCARD:
            raise self._failure(step, status, "step", time)
        if self._version == 2:
            flag, function = c_int(), self._library.function
            asked = function("GetBooleanStatus")(self._component, _TERMINATED, byref(flag))
            halted = asked <= WARNING and bool(flag.value)
            reached.value = time
            if halted:
                asked = function("GetRealStatus")(
                    self._component, _LAST_SUCCESSFUL_TIME, byref(reached)
                )
            self._broken = asked >= ERROR
            self._library.corrupt |= asked == FATAL
        if not halted:
            cause = f"{step.__name__} discarded the step from t = {time:g}"
            raise Failure("discard", cause, list(self._log))
        if not self.usable or not math.isclose(
            reached.value, end, abs_tol=TIME_RTOL * (end - time)
        ):
            cause = f"it ended the simulation at t = {max(time, reached.value):g}"
            raise Failure("ended", cause, list(self._log))

    def _save(self) -> int:
        state, key = c_void_p(), next(_keys)
        self._call("GetFMUState", byref(state), kind="rollback")
        self._states[key] = state
        return key

    def _deserialise(self, data: bytes) -> int:
        state, key = c_void_p(), next(_keys)
        name = "DeSerializeFMUState" if self._version == 2 else "DeserializeFMUState"
        self._call(name, data, c_size_t(len(data)), byref(state), kind="rollback")
        self._states[key] = state
        return key

    def _free_states(self, keys: Sequence[int]) -> None:
        for key in keys:
            self._call("FreeFMUState", byref(self._states.pop(key)), kind="rollback")

    def _call(self, name: str, *arguments: Any, kind: str = "step") -> None:
        function = self._library.function(name)
        if (status := function(self._component, *arguments)) > WARNING:
            raise self._failure(function, status, kind)

    def _failure(self, function: Any, status: int, kind: str, time: float | None = None) -> Failure:
        self._broken = True
        self._library.corrupt |= status == FATAL
        names = {DISCARD: "discard", ERROR: "error", FATAL: "fatal"}
        cause = f"{function.__name__} returned the status {names.get(status, status)!r}"
        return Failure(kind, cause if time is None else f"{cause} at t = {time:g}", list(self._log))
