"""A model's error on data that it was not trained on."""

from typing import NamedTuple


class HeldOut(NamedTuple):
    """Relative errors of the output over one window, on systems that training never saw."""

    median: float
    mean: float
    p95: float
