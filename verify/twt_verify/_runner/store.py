"""Traced programs on disk. JAX's own cache saves compiling them, but not tracing."""

import contextlib
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

import twt
from twt.internal import write_atomically

from .fingerprint import Fingerprint, trace_text


class Trace(NamedTuple):
    """A function of a list of arrays, as StableHLO."""

    exported: jax.export.Exported
    result: Any  # a pytree like the function's, since an Equinox structure cannot be pickled

    @classmethod
    def of(cls, fn: Callable[[list[Any]], Any], arrays: list[Any]) -> "Trace":
        results = []

        def flat(arrays: list[Any]) -> list[Any]:
            leaves, structure = jax.tree.flatten(fn(arrays))
            results.append(structure.unflatten([0] * len(leaves)))
            return leaves

        return cls(jax.export.export(jax.jit(flat))(arrays), results[0])

    def run(self, arrays: list[Any]) -> Any:
        return jax.tree.structure(self.result).unflatten(self.exported.call(arrays))


class Shelf(NamedTuple):
    """A folder that only the user can write to. What cannot be read or written is traced again."""

    folder: Path
    most_bytes: int

    def load(self, name: str) -> Trace | None:
        file = self.folder / name
        with contextlib.suppress(Exception):
            code, result = pickle.loads(zlib.decompress(file.read_bytes()))  # zlib detects damage
            file.touch()
            return Trace(jax.export.deserialize(code), result)

    def save(self, name: str, trace: Trace) -> None:
        with contextlib.suppress(Exception):
            data = pickle.dumps((trace.exported.serialize(), trace.result))
            write_atomically(self.folder / name, zlib.compress(data, 1))
            self._drop_least_recently_used()

    def _drop_least_recently_used(self) -> None:
        files, total = {file: file.stat() for file in self.folder.iterdir()}, 0
        for file in sorted(files, key=lambda file: -files[file].st_mtime):
            total += files[file].st_size
            if total > self.most_bytes:
                file.unlink()


class TraceStore(NamedTuple):
    """The programs of one system.

    It holds no machine code: a program that JAX loaded from its cache loses its kernels when it is
    serialised again.
    """

    shelf: Shelf
    fingerprint: Fingerprint

    def lookup(
        self, description: Any, fn: Callable[..., Any], arrays: list[Any]
    ) -> Callable[..., Any] | None:
        """`fn` as it was traced before or is now, or `None` if it cannot be kept."""
        if (name := self.fingerprint.of(description)) is None:
            return None
        if (trace := self.shelf.load(name)) is None:
            # Callbacks cannot be exported. Any other error is raised when `fn` is traced again.
            with contextlib.suppress(Exception):
                trace = Trace.of(fn, arrays)
                self.shelf.save(name, trace)
        return None if trace is None else trace.run


def store_for(system: twt.System, shelf: Shelf) -> TraceStore | None:
    """`None` if the programs of this system cannot be named."""
    if (trace := trace_text(system)) is None:
        return None
    with contextlib.suppress(Exception):  # the system's structure cannot be pickled
        return TraceStore(shelf, Fingerprint(system, trace))
