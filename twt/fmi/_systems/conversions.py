"""What SSP does to a value on its way: it converts the unit, and then transforms it."""

import math
from typing import NamedTuple

from ..._model.ports import Unit
from .._archive.variables import BASE_UNITS
from .document import Node

_SAME = 1e-6  # relative: the digits to which tools write a factor


class Affine(NamedTuple):
    """`gain * source + offset`, which is in `unit`."""

    gain: float = 1.0
    offset: float = 0.0
    unit: Unit | None = None

    def then(self, gain: float, offset: float, unit: Unit | None) -> "Affine":
        return Affine(gain * self.gain, gain * self.offset + offset, unit)

    @property
    def is_identity(self) -> bool:
        return (self.gain, self.offset) == (1, 0)


def units_in(root: Node) -> dict[str, Unit]:
    found = {}
    for node in root.all("Units", "Unit"):
        name, base = node.get("name"), node.one("BaseUnit")
        found[name] = Unit(name, None, 1.0, 0.0)
        if base is not None:
            dimension = tuple(int(base.number(each, 0)) for each in BASE_UNITS)
            found[name] = Unit(name, dimension, base.number("factor", 1), base.number("offset", 0))
            if not found[name].factor:
                base.refuse(f"the unit {name!r} has a factor of 0.")
    return found


def unit_of(node: Node | None, units: dict[str, Unit]) -> Unit | None:
    """Of an element such as `<Real>`. Of a unit that is not defined, only the name counts."""
    name = node.get("unit", "") if node else ""
    return units.get(name, Unit(name, None, 1.0, 0.0)) if name else None


def are_alike(one: Unit, other: Unit) -> bool:
    """But for an offset, which a difference of temperatures does not have."""
    if one.dimension is None or other.dimension is None:
        return one.name == other.name
    return one.dimension == other.dimension and math.isclose(
        one.factor, other.factor, rel_tol=_SAME
    )


def carried(flow: Affine, way: Node, needed: Unit | None) -> Affine:
    """`flow` after a connection or a mapping entry, into a target in the unit `needed`, if any."""
    given = flow.unit
    if way.to_truth(way.get("suppressUnitConversion", "false")):
        flow = flow._replace(unit=needed)
    elif (
        given is None or needed is None or (given.name == needed.name and are_alike(given, needed))
    ):
        flow = flow._replace(unit=needed or given)
    elif given.dimension is not None and given.dimension == needed.dimension:
        shift = (given.offset - needed.offset) / needed.factor
        flow = flow.then(
            1 if are_alike(given, needed) else given.factor / needed.factor, shift, needed
        )
    else:
        way.refuse(
            f"twt cannot convert {given.name!r} to {needed.name!r}: their base units differ, or "
            'are not defined. Define them, or set suppressUnitConversion="true".'
        )
    if linear := way.one("LinearTransformation"):
        flow = flow.then(linear.number("factor", 1), linear.number("offset", 0), flow.unit)
    return flow
