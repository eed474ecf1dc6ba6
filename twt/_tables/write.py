import csv
import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.atomic import write_atomically


def write_csv(path: str | os.PathLike[str], ts: Any, ports: Mapping[str, Any]) -> None:
    """`ports` maps each name to `(modules, samples)` values."""
    names = ["time", *column_names(ports)]
    # A spreadsheet reads a cell that starts otherwise as a formula, a number or a date.
    names = [name if name[0].isalpha() or name[0] == "_" else f"'{name}" for name in names]
    splits = any(mark in name for name in names for mark in ";\t")  # in some locales
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if splits else csv.QUOTE_MINIMAL
    csv.writer(text, quoting=quoting).writerow(names)
    csv.writer(text).writerows(np.vstack([ts, *ports.values()]).T.tolist())
    # Excel needs the byte order mark to read anything but ASCII.
    encoding = "ascii" if "".join(names).isascii() else "utf-8-sig"
    write_atomically(path, text.getvalue().encode(encoding))


def column_names(ports: Mapping[str, Any]) -> list[str]:
    return [
        name if len(rows) == 1 else f"{name}[{n}]"
        for name, rows in ports.items()
        for n in range(len(rows))
    ]
