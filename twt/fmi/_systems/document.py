"""XML in which each element knows its file and line, and nothing unknown passes.

fmpy.ssp reads only SSP 1, and pyssp-standard keeps no lines, so neither could say where a fault is.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import IO, NoReturn
from xml.parsers import expat

from ..._base import limits
from ..._base.printable import printable
from ..._base.suggestion import suggestion

_DEEPEST = 200  # elements, which Python's recursion can follow
_CHUNK = 2**20
_TRUTH = {"true": True, "1": True, "false": False, "0": False}

# For each element, the names of its attributes and of its children. `None` is not looked into.
Schema = Mapping[str, tuple[str, str] | None]


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    tag: str  # without its namespace
    attributes: dict[str, str]
    file: str
    line: int
    children: list["Node"] = dataclasses.field(default_factory=list)
    text: str = ""

    def at(self, message: object) -> str:
        return printable(f"{self.file}, line {self.line}: {message}")

    def refuse(self, message: object) -> NoReturn:
        raise ValueError(self.at(message)) from None

    def all(self, tag: str, *below: str) -> Iterator["Node"]:
        for child in self.children:
            if tag in (child.tag, "*"):
                yield from child.all(*below) if below else [child]

    def one(self, *path: str) -> "Node | None":
        first, second, *_ = *self.all(*path), None, None
        if second is not None:
            second.refuse(f"<{self.tag}> may have only one <{second.tag}>. Delete one.")
        return first

    def get(self, name: str, default: str | None = None) -> str:
        if (value := self.attributes.get(name, default)) is None:
            self.refuse(f"<{self.tag}> needs the attribute {name!r}.")
        return value

    def number(self, name: str, default: float | None = None) -> float:
        """An attribute, or with an empty `name` the text."""
        if name and name not in self.attributes and default is not None:
            return default
        value = self.to_number(self.get(name) if name else self.text)
        if not math.isfinite(value):
            self.refuse(f"{name or self.tag} must be finite, got {value}.")
        return value

    def to_number(self, text: str) -> float:
        try:
            return float(text.replace("_", "?"))
        except ValueError:
            self.refuse(f"{text!r:.60} is no number. Write it as 0.5 or 1e-3.")

    def to_truth(self, text: str) -> bool:
        if text.strip() not in _TRUTH:
            self.refuse(f"{text!r:.60} is neither true nor false.")
        return _TRUTH[text.strip()]


class Reader:
    """The limits hold for all files of a system together, since one may be named many times."""

    def __init__(self) -> None:
        self._bytes = self._elements = 0

    def read(self, stream: IO[bytes], file: str) -> Node:
        parser, top = expat.ParserCreate(namespace_separator=" "), Node("", {}, file, 1)
        open_nodes = [top]

        def refuse(message: str) -> NoReturn:
            Node("", {}, file, parser.CurrentLineNumber).refuse(message)

        def start(tag: str, attributes: dict[str, str]) -> None:
            self._elements += 1
            if self._elements > limits.MOST_XML_ELEMENTS or len(open_nodes) > _DEEPEST:
                refuse(
                    f"the limits are {limits.MOST_XML_ELEMENTS:,} XML elements, nested {_DEEPEST} "
                    "deep. Split the system."
                )
            own = {name: value for name, value in attributes.items() if " " not in name}
            node = Node(tag.rpartition(" ")[2], own, file, parser.CurrentLineNumber)
            open_nodes[-1].children.append(node)
            open_nodes.append(node)

        def text(data: str) -> None:
            if not open_nodes[-1].children:
                open_nodes[-1].text += data

        parser.buffer_text, parser.buffer_size = True, _CHUNK
        parser.StartElementHandler, parser.CharacterDataHandler = start, text
        parser.EndElementHandler = lambda _: open_nodes.pop()
        parser.StartDoctypeDeclHandler = lambda *_: refuse(
            "a DOCTYPE can name other files, and expand without limit. Delete it."
        )
        try:
            while chunk := stream.read(_CHUNK):
                self._bytes += len(chunk)
                if self._bytes > limits.MOST_DESCRIPTION_BYTES:
                    refuse(f"the limit is {limits.MOST_DESCRIPTION_BYTES:,} bytes of XML.")
                parser.Parse(chunk, False)
            parser.Parse(b"", True)
        except (expat.ExpatError, LookupError) as error:
            cause = str(error).partition(": line")[0]
            refuse(f"this is not valid XML ({cause}). Correct it, and save it as UTF-8.")
        return top.children[0]


def check(node: Node, schema: Schema) -> None:
    """Refuse the first element or attribute that `schema` does not list."""
    if (entry := schema[node.tag]) is None:
        return
    attributes, children = (each.split() for each in entry)
    for name in node.attributes:
        if name not in (*attributes, "id", "description"):
            hint = suggestion(name, attributes)
            node.refuse(f"twt does not support the attribute {name!r} of <{node.tag}>. {hint}")
    for child in node.children:
        if child.tag not in children:
            hint = suggestion(child.tag, children)
            child.refuse(f"twt does not support <{child.tag}> in <{node.tag}>. {hint}")
        check(child, schema)
