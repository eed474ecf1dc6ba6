"""Where the names in a system file lead: only to files in its own folder or archive."""

import os
import shutil
import tempfile
import urllib.parse
import weakref
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from ..._base import limits
from .._archive.files import entries, extract
from .document import Node, Reader


class Unpacked:
    """The temporary folder of a system's archives. It lasts while an FMU refers to this."""

    def __init__(self) -> None:
        self._folder, self._bytes, self._count = "", 0, 0

    def __reduce__(self) -> tuple[Any, ...]:  # a copy in another process owns nothing
        return Unpacked, ()

    def __deepcopy__(self, memo: Any) -> "Unpacked":
        return self

    def add(self, archive: Path) -> Path:
        """Raises a `ValueError` whose text continues a sentence about the archive."""
        if not self._folder:
            self._folder = tempfile.mkdtemp(prefix="twt-ssp-")
            weakref.finalize(self, _remove, self._folder, os.getpid())
        self._count += 1
        (folder := Path(self._folder, str(self._count))).mkdir()
        try:
            with zipfile.ZipFile(archive) as opened:
                self._bytes += sum(each.file_size for each in opened.infolist())
            if self._bytes <= limits.MOST_UNPACKED_BYTES:
                extract(archive, str(folder))
                return folder.resolve()
        except Exception as error:  # of which zipfile has many kinds
            raise ValueError(f"could not be unpacked ({error}). Check that it is whole.") from None
        raise ValueError(
            f"unpacks to {self._bytes:,} bytes, and the limit is {limits.MOST_UNPACKED_BYTES:,}."
        )


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


class Place(NamedTuple):
    """A file. `root` is the folder that it may read in, which messages call `label`."""

    path: Path
    root: Path
    label: str

    def __str__(self) -> str:
        return self.label + self.path.relative_to(self.root).as_posix()

    def beside(self, name: str) -> "Place | None":
        """That file, if it is there and within `root`."""
        path = Path(os.path.realpath(self.path.parent / name))
        return (
            self._replace(path=path)
            if path.is_relative_to(self.root) and os.path.isfile(path)
            else None
        )

    def find(self, node: Node, uri: str) -> "Place":
        name = _relative_name(node, uri)
        if not Path(os.path.realpath(self.path.parent / name)).is_relative_to(self.root):
            node.refuse(
                f"{uri!r:.200} lies outside the folder of the system file, where twt does not "
                "read. Copy it into that folder, and correct `source`."
            )
        if (found := self.beside(name)) is None:
            node.refuse(f"{uri!r:.200} does not exist. Add the file, or correct `source`.")
        return found

    def read(self, reader: Reader) -> Node:
        with self.path.open("rb") as stream:
            return reader.read(stream, str(self))

    def read_inside(self, node: Node, uri: str, reader: Reader) -> Node:
        """A file in this archive."""
        name = _relative_name(node, uri).removeprefix("./")
        with zipfile.ZipFile(self.path) as archive:
            if (entry := entries(archive).get(name)) is None:
                node.refuse(f"{self} holds no {name!r:.200}. Correct `source` or `sourceBase`.")
            with archive.open(entry) as stream:
                return reader.read(stream, f"{self}/{name}")


def _relative_name(node: Node, uri: str) -> str:
    name = urllib.parse.unquote(uri).replace("\\", "/")
    if ":" in uri.partition("/")[0] or name.startswith("/") or "\0" in name:
        node.refuse(
            f"{uri!r:.200} is a URL or an absolute path, which twt does not follow. Put the file "
            "into the folder of the system file, and give its relative path."
        )
    return name
