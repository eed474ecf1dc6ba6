import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from ..._base.arrays import is_traced, refuse_units


@dataclasses.dataclass(frozen=True)
class Wire:
    """The source `gain * source + offset`, to change a sign or convert a unit.

    Attributes:
        source: An output's name, a number, a `Signal` or a function of time.
        gain: The factor.
        offset: What is added after the factor.

    Examples:
        >>> kelvin = twt.Wire("room.celsius", offset=273.15)
    """

    source: Any
    gain: Any = 1.0
    offset: Any = 0.0

    def __post_init__(self) -> None:
        for name in ("gain", "offset"):
            refuse_units(value := getattr(self, name), name)
            if not is_finite_number(value):
                raise ValueError(f"`{name}` must be a finite number, got {value!r:.80}.")
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):  # which its owner may refill
                object.__setattr__(self, name, value.copy())


def is_finite_number(value: Any) -> bool:
    """Whether `value` is one, or is a scalar that JAX is tracing."""
    scalar = getattr(value, "shape", None) == () and not np.iscomplexobj(value)
    return (scalar or isinstance(value, numbers.Real)) and (
        is_traced(value) or math.isfinite(value)
    )
