"""The calling sequence of FMI 2 and 3 co-simulation."""

import collections
import contextlib
import ctypes
import itertools
import math
from collections.abc import Callable, Sequence
from ctypes import byref, c_char_p, c_double, c_int, c_size_t, c_uint32, c_void_p
from typing import Any

from . import log
from .library import Library
from .messages import TIME_RTOL, Failure, Origin, Outcome, Piece, Values

WARNING, DISCARD, ERROR, FATAL = 1, 2, 3, 4
_LAST_SUCCESSFUL_TIME, _TERMINATED = 2, 3  # from FMI 2's enumeration
_keys = itertools.count(1)


class Instance:
    """One instance of an FMU. Its caller sees to it that calls do not overlap."""

    def __init__(
        self, library: Library, name: str, echo: Callable[[str], Any] | None = None
    ) -> None:
        self._library, self._name, self._version = library, name, library.binary["version"]
        self._stop, self._reached = math.inf, c_double(math.nan)
        self._component = c_void_p()
        self._log: collections.deque[str] = collections.deque(maxlen=log.LOG_LINES)
        self._listener, self._key = echo or self._log.append, next(_keys)
        self._states: dict[int, c_void_p] = {}
        self._transfers: dict[Any, tuple[Any, ...]] = {}
        self._initialised = self._broken = False
        self.stopping = False  # set from outside, to end a run after its current step

    @property
    def usable(self) -> bool:
        return not (self._broken or self._library.corrupt)

    @property
    def restorable(self) -> bool:
        """Both standards let a rollback follow an error."""
        return bool(self._component) and not self._library.corrupt

    def run(self, **arguments: Any) -> Outcome:
        self._log.clear()
        log.running.key = self._key
        try:
            return self._run(**arguments)
        finally:
            log.running.key = 0

    def _run(
        self,
        *,
        origin: Origin | None,
        state: int | bytes | None,
        garbage: Sequence[int],
        once: Sequence[Values],
        pieces: Sequence[Piece],
        steps: Sequence[Sequence[float]],
        outputs: Sequence[Values],
        read_back: Sequence[Values],
        save: bool,
    ) -> Outcome:
        """Initialise from `origin`, restore `state`, set `once`, and take `steps`.

        A step holds a time and a size for each of `pieces`. `read_back` is read after
        initialisation, or else after the last step.
        """
        if origin is not None:
            self._initialise(origin)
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
            self._broken = False
        self._free_states(garbage)
        fresh = origin is not None and state is None
        found = [self._read(group) for group in read_back if fresh]
        self._set(once)
        transfers = [
            ([self._transfer("Set", g, bytearray(g[3]), len(steps)) for g in groups], range(calls))
            for groups, calls in pieces
        ]
        ended = self._march(steps, transfers, gets, no_rollback=int(not save))
        found += [self._read(group) for group in read_back if not fresh]
        saved, reached = self._save() if save else None, self._reached.value
        return Outcome(rows=rows, read_back=found, state=saved, ended=ended, reached=reached)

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
        log.listeners.pop(self._key, None)

    def _initialise(self, origin: Origin) -> None:
        log.listeners[self._key] = self._listener
        self._component, self._arguments, function = self._library.instantiate(
            self._name, self._key
        )
        if not self._component:
            self._broken = True
            raise Failure("instantiate", f"{function} returned no instance", list(self._log))
        names = [name.encode() for name in self._library.binary["log_categories"]]
        with contextlib.suppress(Failure):  # a run does not depend on its log
            array = (c_char_p * len(names))(*names) if names else None
            turn_on = self._library.function("SetDebugLogging")
            turn_on(self._component, 1, c_size_t(len(names)), array)
        tolerance, stop = origin["tolerance"], origin["stop"]
        self._stop = math.inf if stop is None else stop
        experiment = (
            *(int(tolerance is not None), c_double(tolerance or 0), c_double(origin["start"])),
            *(int(stop is not None), c_double(stop or 0)),
        )
        self._set(origin["parameters"], "start")
        if self._version == 2:
            # FMI 2 allows both places. Some FMUs read their parameters here, and some reset them.
            self._call("SetupExperiment", *experiment, kind="start")
            self._set(origin["parameters"], "start")
        self._call("EnterInitializationMode", *experiment * (self._version == 3), kind="start")
        self._set(origin["inputs"], "start")
        self._call("ExitInitializationMode", kind="start")
        self._initialised = True

    def _transfer(self, verb: str, group: Values, data: Any, rows: int) -> tuple[Any, ...]:
        """A getter or setter, its arguments around the values, their buffer and a row's size."""
        if (known := self._transfers.get(key := (verb, *group[:3]))) is None:
            kind, references, count, _ = group
            array = (c_uint32 * len(references))(*references)
            function = self._library.function(verb + kind)
            # FMI 2 has no last argument, and C ignores one too many.
            known = self._transfers[key] = function, array, c_size_t(len(array)), c_size_t(count)
        size = memoryview(data).nbytes
        return *known[:3], (ctypes.c_char * size).from_buffer(data), size // rows, known[3]

    def _move_row(self, function: Any, *arguments: Any, kind: str = "step") -> None:
        references, length, buffer, _, count = arguments
        if (status := function(self._component, references, length, buffer, count)) > WARNING:
            raise self._failure(function, status, kind)

    def _set(self, groups: Sequence[Values], kind: str = "step") -> None:
        for group in groups:
            values = group[3]
            data = (c_char_p * len(values))(*values) if group[0] == "String" else bytearray(values)
            self._move_row(*self._transfer("Set", group, data, 1), kind=kind)

    def _read(self, group: Values) -> Any:
        """The present values of variables that were set as `group`."""
        strings = group[0] == "String"
        data: Any = (c_char_p * len(group[3]))() if strings else bytearray(group[3])
        try:
            self._move_row(*self._transfer("Get", group, data, 1))
        except Failure:
            if self._library.corrupt:
                raise
            self._broken = False  # it may still step, and if not, the next call says so
            return None
        return (None if None in list(data) else list(data)) if strings else data

    def _march(
        self, steps: Sequence[Sequence[float]], pieces: list[Any], gets: list[Any], no_rollback: int
    ) -> bool:
        """The inner loop, written out because a Python call costs as much as a small FMU's step."""
        component, library, step = self._component, self._library, self._library.function("DoStep")
        time, size, halt, stop = c_double(), c_double(), ctypes.c_uint16(), self._stop
        arguments: tuple[Any, ...] = (component, time, size, no_rollback)
        if self._version == 3:  # `halt` holds the flags "terminate" and "early return"
            arguments += (byref(ctypes.c_bool()), byref(halt), byref(halt, 1), byref(self._reached))
        numbered = [(2 * n, sets, calls) for n, (sets, calls) in enumerate(pieces)]
        ended = False
        for n, times in enumerate(steps):
            if self.stopping or library.corrupt:
                raise Failure("stopped", f"its run was stopped at t = {times[0]:g}", [])
            for at, sets, calls in numbered:
                first, length = times[at], times[at + 1]
                size.value = length
                for function, references, number, buffer, stride, count in sets:
                    row = byref(buffer, n * stride)
                    if (status := function(component, references, number, row, count)) > WARNING:
                        raise self._failure(function, status, "step", first)
                for call in calls:
                    now = first + call * length
                    time.value = now if now + length <= stop else _before(stop, now, length)
                    if (status := step(*arguments)) > WARNING or halt.value:
                        end = steps[-1][-2] + steps[-1][-1] * len(pieces[-1][1])
                        self._accept_end(step, status, time.value, bool(halt.value), end)
                        ended = True
            for function, references, number, buffer, stride, count in gets:
                row = byref(buffer, (n + 1) * stride)
                if (status := function(component, references, number, row, count)) > WARNING:
                    raise self._failure(function, status, "step", time.value + size.value)
        return ended

    def _accept_end(self, step: Any, status: int, time: float, halted: bool, end: float) -> None:
        """Raise, unless the FMU has ended the simulation just where the run ends."""
        if status > DISCARD:
            raise self._failure(step, status, "step", time)
        reached = self._reached
        if self._version == 2:
            flag, function = c_int(), self._library.function
            asked = function("GetBooleanStatus")(self._component, _TERMINATED, byref(flag))
            halted = asked <= WARNING and bool(flag.value)
            reached.value = math.nan
            if asked < ERROR:
                asked = function("GetRealStatus")(
                    self._component, _LAST_SUCCESSFUL_TIME, byref(reached)
                )
            self._broken = asked >= ERROR
            self._library.corrupt |= asked == FATAL
        if not halted:
            cause = f"{step.__name__} discarded the step from t = {time:g}"
            raise Failure("discard", cause, list(self._log), reached.value)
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
        kind = "fatal" if status == FATAL else kind
        return Failure(kind, cause if time is None else f"{cause} at t = {time:g}", list(self._log))


def _before(stop: float, time: float, size: float) -> float:
    """A time within round-off of `time` from which a step of `size` does not pass `stop`."""
    if time + size - stop > TIME_RTOL * size + 8 * math.ulp(stop):
        return time
    time = stop - size
    return time if time + size <= stop else time - math.ulp(max(abs(stop), abs(time)))
