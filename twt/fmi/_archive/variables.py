"""The variables in an FMU's description."""

import math
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ..._model.ports import Unit

BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
_BOOLEANS: Any = {"true": 1, "false": 0}
_DTYPES = {"Real": "float64", "Integer": "int32"} | {
    kind: kind.lower()
    for bits in (8, 16, 32, 64)
    for kind in (f"Int{bits}", f"UInt{bits}", f"Float{max(bits, 32)}")
}


class Variable(NamedTuple):
    name: str
    kind: str  # the type in the names of its getter and setter
    reference: int
    shape: tuple[int, ...]
    causality: str
    variability: str
    initial: str | None
    start: tuple[float, ...] | None  # a number for each element
    unit: Unit | None
    nominal: float | None
    bounds: tuple[float, float]
    items: dict[str, int]  # of an enumeration

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def key(self) -> tuple[str, int]:
        """The same for a variable and its aliases."""
        return self.kind, self.reference

    @property
    def is_real(self) -> bool:
        return self.kind in ("Real", "Float32", "Float64")

    @property
    def is_numeric(self) -> bool:
        return self.kind in _DTYPES or self.kind == "Boolean"

    def element_name(self, element: int) -> str:
        """Row by row and counted from 1, as FMI names an array's elements."""
        indices = []
        for length in reversed(self.shape):
            element, index = divmod(element, length)
            indices.append(str(index + 1))
        return f"{self.name}[{','.join(reversed(indices))}]" if indices else self.name

    def element(self, name: str) -> int | None:
        """The inverse of `element_name`."""
        try:
            indices, element = name.rpartition("[")[2].removesuffix("]").split(","), 0
            for index, length in zip(indices, self.shape, strict=True):
                element = element * length + int(index) - 1
        except ValueError:
            return None
        return element if 0 <= element < self.size and self.element_name(element) == name else None


def dtype_of(kind: str, version: int) -> np.dtype[Any]:
    return np.dtype(_DTYPES.get(kind, "int32" if version == 2 else "uint8"))


def read_variables(model: Any, root: ElementTree.Element, version: int) -> dict[str, Variable]:
    """`model` is what FMPy has made of `root`."""
    units = {unit.name: unit.baseUnit for unit in model.unitDefinitions}
    own = _own_attributes(root, version)
    return {
        each.name: _variable(each, own.get(each.name, {}), version, units)
        for each in model.modelVariables
    }


def _own_attributes(root: ElementTree.Element, version: int) -> dict[str, dict[str, str]]:
    """By variable. FMPy loses `relativeQuantity`, and the bounds of unsigned integers."""
    found = {}
    for element in root.iterfind("ModelVariables/*"):
        parts = [element, *element] if version == 2 else [element]
        attributes = {key: value for part in parts for key, value in part.items()}
        for named in (element, *element.iterfind("Alias")):
            found[named.get("name", "")] = attributes
    return found


def number(text: Any) -> float | None:
    return None if text is None else float(_BOOLEANS.get(text, text))


def _variable(source: Any, own: dict[str, str], version: int, units: dict[str, Any]) -> Variable:
    def attribute(name: str) -> Any:
        return own.get(name, getattr(source.declaredType, name, None))

    kind, shape = source.type, tuple(source.shape or ())
    if kind == "Enumeration":
        kind = "Integer" if version == 2 else "Int64"
    start = None
    if kind not in ("String", "Binary") and source.start:
        values: list[Any] = [number(word) for word in source.start.split()]
        start = tuple(values) * (math.prod(shape) if len(values) == 1 else 1)
    unit = None
    if name := attribute("unit"):
        base = units.get(name)
        dimension = None if base is None else tuple(getattr(base, each) for each in BASE_UNITS)
        offset = 0.0 if number(attribute("relativeQuantity")) else getattr(base, "offset", 0.0)
        unit = Unit(name, dimension, factor=getattr(base, "factor", 1.0), offset=offset)
    low, high = number(attribute("min")), number(attribute("max"))
    items = {each.name: int(each.value) for each in getattr(source.declaredType, "items", [])}
    if kind == "Boolean":
        low, high = 0.0, 1.0
    elif listed := list(map(float, items.values())):
        low, high = min(listed) if low is None else low, max(listed) if high is None else high
    return Variable(
        name=source.name,
        kind=kind,
        reference=source.valueReference,
        shape=shape,
        causality=source.causality,
        variability=source.variability,
        initial=source.initial,
        start=start if start and len(start) == math.prod(shape) else None,
        unit=unit,
        nominal=number(attribute("nominal")),
        bounds=(-math.inf if low is None else low, math.inf if high is None else high),
        items=items,
    )
