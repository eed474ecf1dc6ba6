"""Refusing an FMU that is too large, before it is unpacked or its description is built."""

import contextlib
import zipfile
from collections.abc import Collection
from typing import NoReturn
from xml.parsers import expat

from ..._base import limits

_FEWER_VARIABLES = "Export it without its internal variables."


class TooLargeError(ValueError):
    """Its text continues a sentence whose subject is the FMU."""


def read_description(
    archive: zipfile.ZipFile, files: Collection[zipfile.ZipInfo], entry: zipfile.ZipInfo
) -> bytes:
    """The XML in `entry`, if it and the archive are within the limits."""
    if (size := sum(each.file_size for each in files)) > limits.MOST_UNPACKED_BYTES:
        raise TooLargeError(
            f"unpacks to {size:,} bytes, and the limit is {limits.MOST_UNPACKED_BYTES:,}. Keep "
            "large data outside the FMU, and give its path in a parameter."
        )
    if entry.file_size > limits.MOST_DESCRIPTION_BYTES:
        raise TooLargeError(
            f"has a description of {entry.file_size:,} bytes, and the limit is "
            f"{limits.MOST_DESCRIPTION_BYTES:,}. {_FEWER_VARIABLES}"
        )
    with archive.open(entry) as stream:
        text = stream.read(entry.file_size)  # `read()` inflates past the size that is declared
    census, parser = _Census(), expat.ParserCreate()
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = census.add, _refuse_definitions
    parser.Parse(text, True)
    census.add_arrays()
    return text


def _refuse_definitions(name: str, system: str | None, public: str | None, inline: bool) -> None:
    if inline:
        raise TooLargeError(
            "has definitions in the DOCTYPE of its description, which can expand without limit. "
            "Write their values in place, and delete the DOCTYPE."
        )


class _Census:
    """Counts XML elements, values and ports as they stream by."""

    def __init__(self) -> None:
        self._elements = self._values = self._ports = 0
        self._variable: dict[str, str] = {}  # the attributes of the last one
        self._children: list[dict[str, str] | None] = []  # its dimensions, and None for each alias
        self._arrays: list[tuple[dict[str, str], list[dict[str, str] | None]]] = []
        self._lengths: dict[int, int] = {}  # of the variables that a dimension may refer to

    def add(self, tag: str, attributes: dict[str, str]) -> None:
        self._elements += 1
        if self._elements > limits.MOST_XML_ELEMENTS:
            raise TooLargeError(
                f"has a description with more than {limits.MOST_XML_ELEMENTS:,} XML elements, "
                f"which is the limit. {_FEWER_VARIABLES}"
            )
        if tag in ("Dimension", "Alias"):
            if not self._children:
                self._arrays.append((self._variable, self._children))
            self._children.append(attributes if tag == "Dimension" else None)
        elif "valueReference" in attributes and "name" in attributes:
            self._variable, self._children = attributes, []
            self._count(attributes, 1, 1)
            if "start" in attributes:
                with contextlib.suppress(ValueError):
                    self._lengths[int(attributes["valueReference"])] = int(attributes["start"])

    def add_arrays(self) -> None:
        """Last, since a length may be declared after its array."""
        for variable, children in self._arrays:
            size = 1
            for dimension in filter(None, children):
                if "start" in dimension:
                    length = int(dimension["start"])
                else:
                    length = self._lengths.get(int(dimension["valueReference"]), 1)
                if length < 0:
                    raise ValueError(f"{variable.get('name')!r} has a length of {length}")
                size = min(size * max(length, 1), limits.MOST_FMU_VALUES + 1)
            self._count(variable, size * (1 + children.count(None)) - 1, size - 1)

    def _count(self, variable: dict[str, str], values: int, elements: int) -> None:
        self._values += values
        self._ports += elements * (variable.get("causality") in ("input", "output"))
        if self._ports > limits.MOST_PORTS:
            _refuse(limits.MOST_PORTS, "ports", variable)
        if self._values > limits.MOST_FMU_VALUES:
            _refuse(limits.MOST_FMU_VALUES, "values", variable)


def _refuse(limit: int, what: str, variable: dict[str, str]) -> NoReturn:
    raise TooLargeError(
        f"has more than {limit:,} {what}, counting each element of an array. It passes that limit "
        f"at {variable.get('name')!r:.80}. Export it with fewer variables or smaller arrays."
    )
