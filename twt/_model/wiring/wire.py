import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from ..._base.arrays import is_traced, refuse_units
from ..delays.taps import as_delays


@dataclasses.dataclass(frozen=True)
class Wire:
    """The source `gain * source + offset`, to change a sign, convert a unit or add a delay.

    Attributes:
        source: An output's name, a number, a `Signal` or a function of time.
        gain: The factor.
        offset: What is added after the factor.
        delay: The input is the source of that much earlier. It need not fit the grid.
        before: What the source is before the grid's start. The default is its first value.

    Examples:
        >>> kelvin = twt.Wire("room.celsius", offset=273.15)
        >>> pipe = twt.Wire("boiler.T", delay=40.0, before=290.0)
    """

    source: Any
    gain: Any = 1.0
    offset: Any = 0.0
    delay: Any = dataclasses.field(default=0.0, kw_only=True)
    before: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("gain", "offset", "delay", *["before"] * (self.before is not None)):
            refuse_units(value := getattr(self, name), name)
            if not is_finite_number(value):
                raise ValueError(f"`{name}` must be a finite number, got {value!r:.80}.")
        as_delays(self.delay, "delay")
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):  # which its owner may refill
                object.__setattr__(self, name, value.copy())


class ConvertedWire(Wire):
    """One whose maker has seen to the units."""


def is_finite_number(value: Any) -> bool:
    """Whether `value` is one, or is a scalar that JAX is tracing."""
    scalar = getattr(value, "shape", None) == () and not np.iscomplexobj(value)
    return (scalar or isinstance(value, numbers.Real)) and (
        is_traced(value) or math.isfinite(value)
    )


def is_delayed(wire: Wire) -> bool:
    return is_traced(wire.delay) or wire.delay != 0


def flattened(source: Any) -> Wire:
    """One wire in place of a wire of wires, or of a plain source."""
    if not isinstance(source, Wire):
        return Wire(source)
    inner, before = flattened(source.source), source.before
    if before is None or not is_delayed(source):
        before = inner.before
    elif isinstance(source.source, Wire):
        raise ValueError(
            "A wire with `before` takes its source directly, and not through another twt.Wire. "
            "Put the gain, the offset and the whole delay into one wire."
        )
    return Wire(
        inner.source,
        source.gain * inner.gain,
        source.gain * inner.offset + source.offset,
        delay=source.delay + inner.delay,
        before=before,
    )
