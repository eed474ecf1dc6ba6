"""Keeping compiled programs from one run of the command to the next."""

import os
from typing import TYPE_CHECKING

import platformdirs

if TYPE_CHECKING:
    from .._store import Shelf

_MOST_BYTES = 100_000_000  # in each cache, beyond which the least recently used programs go
_WORTH_KEEPING = 0.02  # seconds of compiling


def silence_false_alarms() -> None:
    """Keep XLA's log quiet. It takes effect only before JAX is imported.

    For each program that it loads, JAX 0.10 logs 4 kB about an unsupported processor, on the very
    machine that compiled it (jax-ml/jax#38445). Real errors are exceptions, and still show.
    """
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def keep_compiled_programs() -> "Shelf | None":
    """Turn on both caches, unless the user has configured JAX's or the folder cannot be written.

    JAX's finds any program by a hash of its trace. The shelf that is returned saves the tracing
    too, for programs that `Fingerprint` can name.
    """
    import jax

    from .._store import Shelf

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    folder = platformdirs.user_cache_path("twt", appauthor=False)
    shelf = Shelf(folder / "traces", _MOST_BYTES)
    try:
        for each in (folder, shelf.folder):
            each.mkdir(mode=0o700, parents=True, exist_ok=True)  # private, since it holds code
    except OSError:
        return None
    if not os.access(folder, os.W_OK):
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING)
    return shelf
