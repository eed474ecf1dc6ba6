"""From a file's bytes to its lines."""

import codecs
import io
import os
import re
from collections.abc import Sequence

from .._base.limits import MOST_LINE_BYTES
from .column import TableError
from .names import fold

SIGNATURES = {
    b"PK\x03\x04": "a workbook (.xlsx, .ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5.0 MAT": "a MAT-file",
    b"%PDF-": "a PDF document",
}
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGES = (
    *("cp1252", "mac_roman", "cp850", "cp437", "mac_latin2", "mac_cyrillic"),
    *(f"cp{page}" for page in (1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    "utf-8",  # with a damaged character somewhere
)
SAMPLE = 2**16  # bytes in which to look for the header's names
MAC_SPACE = re.compile(rb"\d\xca(\d{3}|[,;\t\r\n])")  # Mac Roman's no-break space, in a number


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The whole file. Reading stops as soon as it is plainly no table."""
    data, start = io.BytesIO(), 0  # of the last line
    with open(os.fspath(path), "rb") as file:
        # Each read ends one byte past the limit, so no other line in it can be too long.
        while chunk := file.read(start + MOST_LINE_BYTES + 1 - (read := data.tell())):
            for signature, kind in SIGNATURES.items() if read == 0 else ():
                if chunk.startswith(signature):
                    raise TableError(1, f"the file is {kind}, not text. Save the table as CSV.")
            data.write(chunk)
            if (end := max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))) >= 0:
                start = read + end + 1
            elif data.tell() - start > MOST_LINE_BYTES:
                raise TableError(
                    1 + max(map(data.getvalue().count, (b"\n", b"\r"))),
                    f"the line is longer than {MOST_LINE_BYTES:,} bytes, which is the limit. Save "
                    "the table as CSV, with a line for each time and fewer columns.",
                )
    return data.getvalue()


def read_lines(data: bytes, names: Sequence[str]) -> list[str]:
    """The physical lines, each ending in `\\n`. `names` are expected in the header."""
    text = data.decode(_encoding(data, names), errors="replace")
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    lines = io.StringIO(text, newline=None).readlines()
    if not text.strip():
        raise TableError(1, "the file is empty. It needs a header and at least two rows.")
    return lines if len(lines) > 1 else [line + "\n" for line in text.splitlines()]


def _encoding(data: bytes, names: Sequence[str]) -> str:
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:SAMPLE]
    # A table is mostly ASCII, which UTF-16 pads with a zero byte on one side.
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits, so the right one is whichever spells the names.
        def names_found(page: str) -> int:
            text = fold(sample.decode(page, errors="replace"))
            return sum(fold(name) in text for name in names)

        pages = ("mac_roman", *CODE_PAGES) if MAC_SPACE.search(data) else CODE_PAGES
        return max(pages, key=names_found)
    return "utf-8"
