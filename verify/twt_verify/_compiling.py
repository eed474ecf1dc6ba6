"""Compiling, which is most of the time that checks take."""

import contextlib
import contextvars
import functools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ._store import TraceStore

# A fifth of the default's compile time.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version__.startswith("0.10."):
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False

_THREADS = 4  # so that a short program need not queue behind the two gradients
_WORTH_REPEATING = 0.3  # seconds of work, beyond which waiting costs less than starting again

_active: contextvars.ContextVar["Compiler | None"] = contextvars.ContextVar("active", default=None)


class StillCompiling(BaseException):
    """Abandons a check until `program` is ready. It is no `Exception`, which would be a finding."""

    def __init__(self, program: Future) -> None:
        self.program = program


class _Signature(NamedTuple):
    """All of a call's arguments but the values of their arrays."""

    structure: Any
    constants: tuple[Any, ...]  # the leaves, with `None` for each array
    types: tuple[Any, ...]


def _take_apart(args: tuple[Any, ...]) -> tuple[_Signature, list[Any]]:
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    signature = _Signature(
        structure=structure,
        constants=tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves),
        types=(jax.config.read("jax_enable_x64"), *map(_type_of, arrays)),
    )
    return signature, arrays


def _type_of(array: Any) -> tuple[Any, ...]:
    return array.shape, array.dtype, getattr(array, "weak_type", False), _place_of(array)


def _place_of(array: Any) -> Any:
    """The devices that the user has put `array` on, if any."""
    return array.sharding if getattr(array, "committed", False) else None


class Program:
    """A compiled function of pytrees, whose results are NumPy arrays."""

    def __init__(self, fn: Callable[..., Any], options: dict[str, Any] | None = None) -> None:
        def on_arrays(signature: _Signature, arrays: list[Any]) -> Any:
            remaining = iter(arrays)
            leaves = [next(remaining) if leaf is None else leaf for leaf in signature.constants]
            return fn(*signature.structure.unflatten(leaves))

        on_arrays.__name__ = fn.__name__  # for JAX's logs
        self.name, self.options = f"{fn.__module__}.{fn.__qualname__}", options
        self.on_arrays = on_arrays
        self.jitted = jax.jit(on_arrays, static_argnums=0, compiler_options=options)

    def __call__(self, *args: Any) -> Any:
        signature, arrays = _take_apart(args)
        if (compiler := _active.get()) is None:
            return on_host(self.jitted(signature, arrays))
        return compiler.run(self, signature, arrays)

    def prepare(self, *args: Any) -> None:
        """Start compiling for arguments like these, under the active `Compiler`."""
        if (compiler := _active.get()) is not None:
            compiler.start(self, *_take_apart(args))


@functools.cache
def jit_unoptimised(fn: Callable[..., Any]) -> Program:
    return Program(fn, _UNOPTIMISED)


@functools.cache
def jit_as_users_do(fn: Callable[..., Any]) -> Program:
    """For the case's own solve and gradient, since XLA's optimisations can go wrong."""
    return Program(fn)


class Compiler:
    """Compiles on other threads, and traces only what `store` does not hold.

    Programs are traced and run on the calling thread, so the user's code need not be thread-safe.
    """

    def __init__(self, store: TraceStore | None) -> None:
        self._store, self._threads = store, ThreadPoolExecutor(_THREADS)
        self._programs: dict[tuple[Program, _Signature], Future] = {}
        self._seconds_at_stake = 0.0  # that programs have run in this attempt

    @contextlib.contextmanager
    def attempt(self, *, repeatable: bool) -> Iterator[None]:
        """Serve the programs called inside. `repeatable` work may be left by `StillCompiling`."""
        self._seconds_at_stake = 0.0 if repeatable else math.inf
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)

    def start(self, program: Program, signature: _Signature, arrays: list[Any]) -> Future:
        if (program, signature) not in self._programs:
            lowered = self._lowered(program, signature, arrays)
            self._programs[program, signature] = self._threads.submit(lowered.compile)
        return self._programs[program, signature]

    def run(self, program: Program, signature: _Signature, arrays: list[Any]) -> Any:
        future = self.start(program, signature, arrays)
        if not future.done() and self._seconds_at_stake < _WORTH_REPEATING:
            raise StillCompiling(future)
        compiled, began = future.result(), time.monotonic()
        results = on_host(compiled(arrays))
        self._seconds_at_stake += time.monotonic() - began
        return results

    def _lowered(self, program: Program, signature: _Signature, arrays: list[Any]) -> Any:
        fn = functools.partial(program.on_arrays, signature)
        store = None if any(map(_place_of, arrays)) else self._store
        if store and (trace := store.trace((program.name, signature), fn, arrays)):
            return jax.jit(trace.run, compiler_options=program.options).lower(arrays)
        return program.jitted.lower(signature, arrays)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def on_host(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)
