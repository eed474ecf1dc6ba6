"""The steps in a window, if the recipe leaves them open."""

import bisect
import math

from ...._model.grid import Grid
from ..data.source import ExampleSource
from .measure import true_gain

USUAL_WINDOW = 25  # steps; short enough to learn in a minute, long enough to cut the depth
# The true sweep is causal, and so contracts in the end whatever its gain. A network is not, and its
# spectral radius can come up to that gain.
SAFE_GAIN = 0.8


def windows_of(grid: Grid) -> list[int]:
    """Without the whole grid: that form is another method, and is never chosen unasked."""
    return [n for n in range(1, max(grid.steps, 2)) if grid.steps % n == 0]


def nearest_window(grid: Grid, wanted: float) -> int:
    return min(windows_of(grid), key=lambda n: abs(math.log(n / wanted)))


def composing_window(source: ExampleSource) -> int:
    """The longest, up to that of `source`, in which the sweep's gain is safe."""
    if true_gain(source, source.window) <= SAFE_GAIN:
        return source.window
    shorter = [n for n in windows_of(source.grid) if n < source.window] or [1]
    unsafe = bisect.bisect(shorter, False, 1, key=lambda n: not true_gain(source, n) <= SAFE_GAIN)
    return shorter[unsafe - 1]
