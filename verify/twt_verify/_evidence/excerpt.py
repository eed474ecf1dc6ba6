"""What is plotted of a solve and its reference."""

from collections.abc import Callable

import numpy as np

_MODULES, _SAMPLES = 3, 500


def excerpt(
    ts: np.ndarray,
    ys: dict[str, np.ndarray],
    reference: dict[str, np.ndarray],
    key: str,
    output: int,
    name: Callable[[int], str],
) -> dict[str, object]:
    """One output of one type, for the modules in which it is farthest off."""
    kept = slice(0, len(ts), -(-len(ts) // _SAMPLES))
    solved, right = (np.asarray(each[key])[:, : len(ts), output] for each in (ys, reference))
    modules = np.argsort(-np.abs(solved - right).max(1), kind="stable")[:_MODULES]
    return {
        "ts": ts[kept],
        "output": name(output),
        "modules": modules,
        "solved": {key: solved[modules, kept]},
        "reference": {key: right[modules, kept]},
    }
