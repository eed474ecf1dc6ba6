"""Naming a program by all that decides what it computes, without tracing it."""

import functools
import hashlib
import importlib.metadata
import inspect
import io
import os
import pickle
import sys
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import twt
from twt.internal import Digest, Modules, cast

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "diffrax", "optimistix", "lineax")
# Packages whose code `_installation` accounts for.
_ACCOUNTED = {"twt", "twt_verify", "builtins", "collections", "copyreg", "functools", *_LIBRARIES}
_SETTINGS = ("XLA_", "JAX_", "EQX_")  # of the environment
# One trace does not show all that these do.
_OPAQUE = ("callback", "debug_print", "ffi_call", "custom_vmap", "symbolic_zeros=True")


def trace_text(system: twt.System) -> str | None:
    """The user's field, output and coupling as traced now, or `None` if that is not all they do.

    It has their first two derivatives, which shows an edit to a custom rule, and it has the
    reference's float64 too.
    """
    try:
        texts = [_traced(system)]
        if Modules(system).dtype != np.float64:
            with jax.enable_x64(True):
                texts.append(_traced(cast(system, np.float64)))
    except Exception:  # the checks meet it again, and report it
        return None
    return None if None in texts else repr(texts)


def _traced(system: twt.System) -> str | None:
    arrays, rest = eqx.partition((system, np.zeros((), Modules(system).dtype)), eqx.is_array)

    def equations(arguments: Any) -> Any:
        modules, t = Modules(arguments[0]), arguments[1]
        ys = {key: group.outputs(t) for key, group in modules.groups.items()}
        # Plus `t`, so that each argument is differentiated even where it is a constant.
        us = modules.couple(t, {key: y + t for key, y in ys.items()}, ignoring_delays=True)
        return ys, us, {key: group.rates(t, us[key] + t) for key, group in modules.groups.items()}

    def with_gradient(fn: Any, arguments: Any) -> Any:
        def square(arguments: Any) -> Any:
            values = fn(arguments)
            return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(values)).real, values

        return eqx.filter_grad(square, has_aux=True)(arguments)

    twice = functools.partial(with_gradient, functools.partial(with_gradient, equations))
    traced = jax.jit(lambda arrays: twice(eqx.combine(arrays, rest)), keep_unused=True).trace(
        arrays
    )
    plain = jax.make_jaxpr(lambda arrays: equations(eqx.combine(arrays, rest)))(arrays)
    constants = Digest()  # from JAX 0.12, neither text has the large ones
    constants.add(traced.jaxpr)
    text = f"{plain}{traced.lower().as_text()}{constants.text()}"
    return None if any(name in text for name in _OPAQUE) else text


@functools.cache
def _installation() -> str:
    sources = hashlib.sha256()
    for package in (Path(twt.__file__).parent, Path(__file__).parents[1]):
        for file in sorted(package.rglob("*.py")):
            sources.update(file.read_bytes())
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return repr((sources.hexdigest(), versions, sys.version, jax.devices()))


def _is_users_code(value: Any) -> bool:
    is_code = inspect.isclass(value) or inspect.isroutine(value)
    return is_code and str(value.__module__).partition(".")[0] not in _ACCOUNTED


class _Describer(pickle.Pickler):
    """Pickles with each piece of the user's code as its place in `code`, which it extends."""

    def __init__(self, file: io.BytesIO, code: list[Any]) -> None:
        super().__init__(file)
        self.fast, self._code = True, code  # fast, so that it matters not which objects are shared

    def persistent_id(self, obj: Any) -> int | None:
        if (place := next((n for n, c in enumerate(self._code) if c is obj), None)) is not None:
            return place
        if not _is_users_code(obj):
            return None
        self._code.append(obj)
        return len(self._code) - 1


class Fingerprint:
    """Names the programs of one system, whose functions gave the `trace_text` `trace`."""

    def __init__(self, system: twt.System, trace: str) -> None:
        leaves, structure = jax.tree.flatten(system)
        self._trace = hashlib.sha256(trace.encode()).hexdigest()
        self._code = [leaf for leaf in leaves if callable(leaf)]
        _Describer(io.BytesIO(), self._code).dump(structure)

    def of(self, arguments: Any) -> str | None:
        """A hash, or `None` if `arguments` hold other code of the user's, such as an operator."""
        settings = sorted(item for item in os.environ.items() if item[0].startswith(_SETTINGS))
        text, code = io.BytesIO(), list(self._code)
        text.write(repr((self._trace, _installation(), settings, jax.config.values)).encode())
        try:
            _Describer(text, code).dump(arguments)
        except Exception:  # pickle has many ways to refuse
            return None
        return hashlib.sha256(text.getvalue()).hexdigest() if len(code) == len(self._code) else None
