"""Refusing an output path before the long work starts."""

import os
import tempfile
from pathlib import Path

from ._errors import UsageError


def require_writable(path: str | os.PathLike[str]) -> None:
    """Raise unless a file can be written, atomically, at `path`. It leaves nothing behind."""
    target = Path(os.path.realpath(path))  # a write goes through any symbolic link
    try:
        if target.is_symlink():
            raise UsageError(f"Cannot write {path}: its links form a loop. Choose another place.")
        if target.is_dir():
            raise UsageError(f"Cannot write {path}: it is a directory. Name a file.")
        if target.exists() and not target.is_file():
            raise UsageError(f"Cannot write {path}: it is not a regular file. Name one.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
