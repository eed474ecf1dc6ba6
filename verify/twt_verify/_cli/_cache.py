"""Keeping compiled programs from one run of the command to the next."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import platformdirs

if TYPE_CHECKING:
    from .._runner.store import Shelf

_MOST_BYTES = 100_000_000  # in each cache, beyond which the least recently used programs go
_WORTH_KEEPING = 0.02  # seconds of compiling
_COMPLAINT = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'")
_LOCK_SECONDS = 1.0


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

    from .._runner.store import Shelf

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
    _heal_in_place_of_warning(folder)
    return shelf


def _heal_in_place_of_warning(folder: Path) -> None:
    """JAX only warns of a damaged entry, and never overwrites it. Once it is gone, JAX does."""
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if complaint := _COMPLAINT.match(str(message)):
            _drop_suspects(folder, complaint[1])
        else:
            show(message, *details, **more)

    warnings.showwarning = heal_or_show
    warnings.filterwarnings("always", _COMPLAINT.pattern)


def _drop_suspects(folder: Path, program: str) -> None:
    """The programs of that name, and any without a time of use, which blocks every later write."""
    import filelock

    with contextlib.suppress(OSError), filelock.FileLock(folder / ".lockfile", _LOCK_SECONDS):
        for entry in list(folder.glob("*-cache")):
            used = entry.with_name(entry.name.removesuffix("cache") + "atime")
            if entry.name.startswith(f"{program}-") or not os.access(used, os.R_OK | os.W_OK):
                entry.unlink()
                used.unlink(missing_ok=True)
