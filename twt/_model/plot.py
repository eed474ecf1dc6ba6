"""A solution's outputs as named columns, in a table or a plot."""

import csv
import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.atomic import write_atomically
from .._base.printable import printable

_MOST_PANELS = 12  # that can be read in one figure
_PANEL_INCHES = 7.0, 1.8


def write_csv(path: str | os.PathLike[str], ts: Any, ports: Mapping[str, Any]) -> None:
    """`ports` maps each name to `(modules, samples)` values."""
    names = ["time"]
    for name, rows in ports.items():
        names += [name] if len(rows) == 1 else [f"{name}[{n}]" for n in range(len(rows))]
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


def draw(ts: Any, ports: Mapping[str, Any]) -> Any:
    """A panel for each of the first ports, with a line for each module."""
    import matplotlib.pyplot as plt  # here, since it takes half a second

    shown, (width, height) = list(ports)[:_MOST_PANELS], _PANEL_INCHES
    figure, panels = plt.subplots(
        len(shown),
        sharex=True,
        squeeze=False,
        figsize=(width, height * len(shown) + 1),
        layout="constrained",
    )
    for axes, name in zip(panels[:, 0], shown, strict=True):
        axes.plot(ts, np.transpose(ports[name]))
        axes.set_ylabel(printable(name), parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1, 0].set_xlabel("time")
    if len(shown) < len(ports):
        figure.suptitle(f"The first {len(shown)} of {len(ports)} outputs; pass names for others")
    return figure
