"""Saving a training run so that it can be resumed."""

import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

from . import container

_KIND = "checkpoint"

Restored = TypeVar("Restored")


def stored_header(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    """Empty if there is no sound checkpoint. `Checkpoint.read` says what is wrong with one."""
    try:
        return {} if path is None else container.read(path, _KIND)[0]
    except (ValueError, OSError):
        return {}


class Checkpoint:
    """A file that serves only a run with the same format and `settings`. Without a path, none."""

    def __init__(
        self, path: str | os.PathLike[str] | None, version: int, settings: dict[str, Any]
    ) -> None:
        self.path, self._version = path, version
        self._settings = json.loads(json.dumps(settings))

    def read(
        self, restore: Callable[[dict[str, Any], container.Arrays], Restored]
    ) -> Restored | None:
        """What `restore` makes of the header and the arrays, or `None` if there is no file yet."""
        if self.path is None or not os.path.exists(self.path):
            return None
        try:
            header, arrays = container.read(self.path, _KIND)
            if header["format"] != self._version:
                raise ValueError("it is from a run with another form")
            ours, theirs = self._settings, header["settings"]
            if changed := [key for key in ours if theirs.get(key) != ours[key]]:
                # The causal form's settings are plurals, such as "ports".
                other = "other" if self._version == container.CAUSAL else "another"
                raise ValueError(f"it is from a run with {other} {', '.join(changed)}")
            return restore(header, arrays)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise ValueError(
                f"Cannot resume from {os.fspath(self.path)!r}: {error}. Repeat the call that wrote "
                "it, or delete it to start afresh."
            ) from error

    def write(self, header: dict[str, Any], arrays: container.Arrays) -> None:
        if self.path is not None:
            header = {"settings": self._settings} | header
            container.write(self.path, _KIND, header, arrays, self._version)
