"""A solution's outputs against time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.printable import printable

_MOST_PANELS = 12  # that can be read in one figure
_PANEL_INCHES = 7.0, 1.8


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
