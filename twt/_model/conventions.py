"""Which input a step sees between two samples, and the order that follows."""

from typing import Any

CONVENTION_ORDERS = {"start": 1, "end": 1, "nearest": 2, "linear": 2, "cubic": 4}


def check_convention(convention: Any, name: str = "convention") -> str:
    if not isinstance(convention, str) or convention not in CONVENTION_ORDERS:
        raise ValueError(f"`{name}` must be one of {list(CONVENTION_ORDERS)}, got {convention!r}.")
    return convention
