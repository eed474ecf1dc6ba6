"""Compiling, which is most of the time that checks take."""

import contextlib
import functools
import math
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from .._evidence.programs import Program, Signature, active, on_host, place_of
from .store import TraceStore

_THREADS = 4  # so that a short program need not queue behind the two gradients
_WORTH_REPEATING = 0.3  # seconds of work, beyond which waiting costs less than starting again


class StillCompiling(BaseException):
    """Abandons a check until `program` is ready. It is no `Exception`, which would be a finding."""

    def __init__(self, program: Future) -> None:
        self.program = program


class Compiler:
    """Compiles on other threads, and traces only what `store` does not hold.

    Programs are traced and run on the calling thread, so the user's code need not be thread-safe.
    """

    def __init__(self, store: TraceStore | None) -> None:
        self._store, self._threads = store, ThreadPoolExecutor(_THREADS)
        self._programs: dict[tuple[Program, Signature], Future] = {}
        self._seconds_at_stake = 0.0  # that programs have run in this attempt

    @contextlib.contextmanager
    def attempt(self, *, repeatable: bool) -> Iterator[None]:
        """Serve the programs called inside. `repeatable` work may be left by `StillCompiling`."""
        self._seconds_at_stake = 0.0 if repeatable else math.inf
        token = active.set(self)
        try:
            yield
        finally:
            active.reset(token)

    def start(self, program: Program, signature: Signature, arrays: list[Any]) -> Future:
        if (program, signature) not in self._programs:
            lowered = self._lowered(program, signature, arrays)
            self._programs[program, signature] = self._threads.submit(lowered.compile)
        return self._programs[program, signature]

    def run(self, program: Program, signature: Signature, arrays: list[Any]) -> Any:
        future = self.start(program, signature, arrays)
        if not future.done() and self._seconds_at_stake < _WORTH_REPEATING:
            raise StillCompiling(future)
        compiled, began = future.result(), time.monotonic()
        results = on_host(compiled(arrays))
        self._seconds_at_stake += time.monotonic() - began
        return results

    def _lowered(self, program: Program, signature: Signature, arrays: list[Any]) -> Any:
        fn = functools.partial(program.on_arrays, signature)
        store = None if any(map(place_of, arrays)) else self._store
        if store and (trace := store.trace((program.name, signature), fn, arrays)):
            return jax.jit(trace.run, compiler_options=program.options).lower(arrays)
        return program.jitted.lower(signature, arrays)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
