"""Refusing a connection between ports whose declared units differ."""

import math

from ..._base.arrays import is_traced
from ..ports import Unit
from .wire import Wire

_SAME = 1e-6  # relative: the digits to which tools write a factor, such as that of a degree


def check_units(target: str, needed: Unit | None, given: Unit | None, source: str | Wire) -> None:
    """Raise unless the output `source`, in the unit `given`, may feed the input `target`."""
    if needed is None or given is None:
        return
    known = needed.dimension is not None and given.dimension is not None
    convertible = known and needed.dimension == given.dimension
    gain, offset = given.factor / needed.factor, (given.offset - needed.offset) / needed.factor
    if needed.name == given.name or (
        convertible and math.isclose(gain, 1, rel_tol=_SAME) and not offset
    ):
        return
    if isinstance(source, Wire):
        # A wire is taken at its word, unless it plainly changes no more than a sign.
        traced = is_traced(source.gain) or is_traced(source.offset)
        if not convertible or traced or abs(source.gain) != 1 or source.offset != 0:
            return
        source = source.source
    arguments = f"gain={gain:.10g}" + f", offset={offset:.10g}" * bool(offset)
    raise ValueError(
        f"The units differ: {target!r} is in {needed.name!r}, and its source {source!r} is in "
        f"{given.name!r}. If that is the right source, convert it with "
        f"twt.Wire({source!r}, {arguments if convertible else 'gain=...'})."
    )
