"""What a model from recordings makes of the `x0` that a solve gives it."""

import warnings
from typing import Any

import numpy as np

from ..._base.arrays import is_traced
from ..._base.printable import printable
from .._coverage import Coverage, excursions
from .interface import Interface

_FAR = 0.1  # of the recorded range


def first_outputs(
    x0: dict[str, Any], interface: Interface, coverage: Coverage, can_start: bool, is_module: bool
) -> list[Any]:
    """A `(modules,)` array for each output, or none. It warns of an `x0` that has no effect.

    Unless the model `is_module`, `x0` is another module's state, which need not be its outputs.
    """
    if not x0:
        return []
    if any(name.startswith("x0") for name in interface.names):
        constant = {name for name, low, high in coverage.ranges if low == high}
        unknown = [name for name in x0 if name not in interface.names]
        fixed = {name: value for name, value in x0.items() if name in constant}
        if ignored := unknown + _outside(coverage, fixed, 0):
            _warn(ignored[0], "its recordings did not vary it", "Record runs in which it differs")
        return []
    outputs = interface.outputs
    spellings = [f"x0[{n}]" for n in range(len(outputs))], [f"x0.{name}" for name in outputs]
    values = next(([x0[n] for n in names] for names in spellings if set(names) == set(x0)), [])
    own_x0 = "fit it on `Runs` that have their own `x0`"
    if not can_start:
        _warn("x0", "it always starts as its recordings did", "Fit it again with this twt")
    elif not values:
        _warn("x0", f"it starts from values of {list(outputs)}", f"Give those, or {own_x0}")
    elif not is_module and _outside(coverage, {f"y[{n}]": y for n, y in enumerate(values)}, _FAR):
        _warn("x0", f"it is far from any recorded {list(outputs)}", f"To start elsewhere, {own_x0}")
    else:
        return values
    return []


def _outside(coverage: Coverage, values: dict[str, Any], limit: float) -> list[str]:
    seen = {k: (float(np.min(v)), float(np.max(v))) for k, v in values.items() if not is_traced(v)}
    return [each.name for each in excursions(coverage, seen) if each.excess > limit]


def _warn(name: str, reason: str, remedy: str) -> None:
    warnings.warn(
        f"`{printable(name)}` is ignored by this fitted model: {reason}. {remedy}.", stacklevel=2
    )
