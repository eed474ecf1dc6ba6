"""The compiled functions through which evidence calls JAX."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

# A fifth of the default's compile time.
UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    # On nested loops, such as diffrax's, these two take most of what is left.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
if jax.__version__.startswith("0.10."):
    UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False
    UNOPTIMISED["xla_llvm_disable_expensive_passes"] = True
    UNOPTIMISED["xla_cpu_parallel_codegen_split_count"] = 1

# From a description, a function of arrays and such arrays, to that function as it is stored.
Lookup = Callable[[Any, Callable[..., Any], list[Any]], Callable[..., Any] | None]


class _Session(NamedTuple):
    lookup: Lookup | None
    threads: ThreadPoolExecutor
    ready: dict[Any, Any]  # by program and signature: a function of the arrays, or `None`


_active: contextvars.ContextVar[_Session | None] = contextvars.ContextVar("active", default=None)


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
        types=(jax.enable_x64.value, *map(_type_of, arrays)),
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
        self._name, self._on_arrays = f"{fn.__module__}.{fn.__qualname__}", on_arrays
        self._jit = functools.partial(jax.jit, compiler_options=options)
        self._jitted = self._jit(on_arrays, static_argnums=0)

    def __call__(self, *args: Any) -> Any:
        signature, arrays = _take_apart(args)
        ready = self._ready(signature, arrays)
        return on_host(ready(arrays) if ready else self._jitted(signature, arrays))

    def prepare(self, *args: Any) -> None:
        """In a `session`, compile for arguments like these on another thread.

        Tracing and running stay on this one, so the user's code need not be thread-safe.
        """
        if (active := _active.get()) is not None:
            signature, arrays = _take_apart(args)
            stored = self._ready(signature, arrays)
            lowered = stored.lower(arrays) if stored else self._jitted.lower(signature, arrays)
            compiled = active.threads.submit(lowered.compile)
            active.ready[self, signature] = lambda arrays: compiled.result()(arrays)

    def _ready(self, signature: _Signature, arrays: list[Any]) -> Any:
        if (active := _active.get()) is None:
            return None
        if (self, signature) not in active.ready:
            stored, fn = None, functools.partial(self._on_arrays, signature)
            if active.lookup and not any(map(_place_of, arrays)):
                stored = active.lookup((self._name, signature), fn, arrays)
            active.ready[self, signature] = stored and self._jit(stored)
        return active.ready[self, signature]


@contextlib.contextmanager
def session(lookup: Lookup | None) -> Iterator[None]:
    """Inside, programs can be prepared, and one is traced only if `lookup` does not have it."""
    active = _Session(lookup=lookup, threads=ThreadPoolExecutor(1), ready={})
    token = _active.set(active)
    try:
        yield
    finally:
        _active.reset(token)
        active.threads.shutdown(wait=False, cancel_futures=True)


@functools.cache
def jit_unoptimised(fn: Callable[..., Any]) -> Program:
    return Program(fn, UNOPTIMISED)


@functools.cache
def jit_as_users_do(fn: Callable[..., Any]) -> Program:
    """For the case's own solve and gradient, since XLA's optimisations can go wrong."""
    return Program(fn)


def on_host(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)
