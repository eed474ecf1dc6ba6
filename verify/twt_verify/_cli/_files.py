"""Output files. A bad path is refused before the long work starts."""

import argparse
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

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


def check_reports(args: argparse.Namespace, cases: Sequence[Any] = ()) -> None:
    check_outputs(args.targets, [args.json, args.html], cases)


def check_outputs(
    targets: Sequence[str], paths: Sequence[str | None], cases: Sequence[Any] = ()
) -> None:
    """Raise unless `paths` can be written, and overwrite no input."""
    targets = [name for target in targets for name in (target, target.rsplit(":", 1)[0])]
    baselines = {os.path.realpath(case.baseline) for case in cases if case.baseline is not None}
    taken = set(map(os.path.realpath, targets))
    for path in (path for path in paths if path is not None):
        require_writable(path)
        if os.path.realpath(path) in taken:
            raise UsageError(f"Cannot write {path}: it is also a target or the other report.")
        if os.path.realpath(path) in baselines:
            raise UsageError(f"Cannot write {path}: it is a case's baseline. Name another file.")
        taken.add(os.path.realpath(path))


def write_reports(
    args: argparse.Namespace, json: Callable[[], str], html: Callable[[], str]
) -> None:
    from twt.internal import write_atomically

    try:
        for path, text in ((args.json, json), (args.html, html)):
            if path:
                write_atomically(path, text().encode(errors="replace"))
    except OSError as error:
        raise UsageError(f"Cannot write {error.filename}: {error.strerror}.") from None
