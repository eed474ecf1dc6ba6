"""Checking numeric arguments."""

import numbers
from typing import Any

import numpy as np


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_tolerance(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"`{name}` must be a finite number of at least 0, got {value!r}.")
    return float(value)
