"""Matching the name that was asked for with the cells of a header."""

import re
import unicodedata
from collections.abc import Sequence

UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\)|\s/\s.+)$")
INDEX = re.compile(r"\S[\[(]\d+(, ?\d+)*[\])]$")  # as in T[3], which is a name


def fold(text: str) -> str:
    """`text` without the differences of case, Unicode form and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())


def bare(cell: str) -> str:
    """A name without its unit, or the apostrophe that keeps it text in a spreadsheet."""
    cell = cell.removeprefix("'")
    return cell if INDEX.search(cell) else UNIT.sub("", cell)


def matches(name: str, header: Sequence[str]) -> list[int]:
    """The positions of the cells that match `name` most closely.

    Case is the last thing ignored, so that `T` finds `T [K]` and not `t`.
    """
    for spell in (str, lambda text: unicodedata.normalize("NFC", text.strip()), fold):
        wanted = spell(name)
        for trim in (str, lambda cell: cell.removeprefix("'"), bare):
            if found := [n for n, cell in enumerate(header) if spell(trim(cell)) == wanted]:
                return found
    # [1] may also be the unit of a pure number. Beside other indices, that is ambiguous.
    indexed = [n for n, cell in enumerate(header) if fold(UNIT.sub("", cell)) == fold(name)]
    return indexed if any(header[n].endswith(("[1]", "(1)")) for n in indexed) else []
