"""The compiled functions through which evidence calls JAX."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

# A fifth of the default's compile time.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version__.startswith("0.10."):
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False

active: contextvars.ContextVar[Any] = contextvars.ContextVar("active", default=None)


class Signature(NamedTuple):
    """All of a call's arguments but the values of their arrays."""

    structure: Any
    constants: tuple[Any, ...]  # the leaves, with `None` for each array
    types: tuple[Any, ...]


def _take_apart(args: tuple[Any, ...]) -> tuple[Signature, list[Any]]:
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    signature = Signature(
        structure=structure,
        constants=tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves),
        types=(jax.config.read("jax_enable_x64"), *map(_type_of, arrays)),
    )
    return signature, arrays


def _type_of(array: Any) -> tuple[Any, ...]:
    return array.shape, array.dtype, getattr(array, "weak_type", False), place_of(array)


def place_of(array: Any) -> Any:
    """The devices that the user has put `array` on, if any."""
    return array.sharding if getattr(array, "committed", False) else None


class Program:
    """A compiled function of pytrees, whose results are NumPy arrays."""

    def __init__(self, fn: Callable[..., Any], options: dict[str, Any] | None = None) -> None:
        def on_arrays(signature: Signature, arrays: list[Any]) -> Any:
            remaining = iter(arrays)
            leaves = [next(remaining) if leaf is None else leaf for leaf in signature.constants]
            return fn(*signature.structure.unflatten(leaves))

        on_arrays.__name__ = fn.__name__  # for JAX's logs
        self.name, self.options = f"{fn.__module__}.{fn.__qualname__}", options
        self.on_arrays = on_arrays
        self.jitted = jax.jit(on_arrays, static_argnums=0, compiler_options=options)

    def __call__(self, *args: Any) -> Any:
        signature, arrays = _take_apart(args)
        if (compiler := active.get()) is None:
            return on_host(self.jitted(signature, arrays))
        return compiler.run(self, signature, arrays)

    def prepare(self, *args: Any) -> None:
        """Start compiling for arguments like these, under the active `Compiler`."""
        if (compiler := active.get()) is not None:
            compiler.start(self, *_take_apart(args))


@functools.cache
def jit_unoptimised(fn: Callable[..., Any]) -> Program:
    return Program(fn, _UNOPTIMISED)


@functools.cache
def jit_as_users_do(fn: Callable[..., Any]) -> Program:
    """For the case's own solve and gradient, since XLA's optimisations can go wrong."""
    return Program(fn)


def on_host(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)
