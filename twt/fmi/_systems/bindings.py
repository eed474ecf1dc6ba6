"""The values that one of SSP's parameter bindings gives, after its prefix and its mapping."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..._model.ports import Unit
from .conversions import Affine, carried, unit_of, units_in
from .document import Node
from .ssp_schema import INTEGERS, REALS, TYPES, checked

Open = Callable[[Node], Node]  # the file that an element's `source` and `sourceBase` name


class Value(NamedTuple):
    """`way` is the mapping entry, or else the parameter itself."""

    typed: Node
    way: Node
    flow: Affine

    def through(self, way: Node, unit: Unit | None) -> "Value":
        return self._replace(flow=carried(self.flow, way, unit))

    def elements(self) -> list[Any]:
        node, flow = self.typed, self.flow
        if node.tag in REALS:
            numbers = map(node.to_number, node.get("value").split())
            return [flow.gain * each + flow.offset for each in numbers]
        if not flow.is_identity:
            self.way.refuse(f"a linear transformation needs a real value, and this is {node.tag}.")
        if node.tag in INTEGERS:
            words = node.get("value").split()
            return [int(w) if w.removeprefix("-").isdecimal() else node.to_number(w) for w in words]
        if node.tag == "Boolean":
            return list(map(node.to_truth, node.get("value").split()))
        if node.tag == "Binary":
            node.refuse("twt does not support <Binary> parameters.")
        return [each.get("value") for each in list(node.all("Value")) or [node]]


def values_of(
    binding: Node, open_file: Open, units: dict[str, Unit]
) -> Iterator[tuple[str, Value | Node]]:
    """By target. A parameter or an entry that has no partner in the mapping is its `Node`."""
    inline = binding.one("ParameterValues", "ParameterSet")
    root = _content(binding, inline, "ParameterSet", "application/x-ssp-parameter-set", open_file)
    units = (units if inline else {}) | units_in(root)
    values: dict[str, Value] = {}
    for node in root.all("Parameters", "Parameter"):
        name, typed = binding.get("prefix", "") + node.get("name"), type_of(node)
        if typed is None or name in values:
            node.refuse(f"the parameter {name!r} needs one value, under a name of its own.")
        values[name] = Value(typed, node, Affine(unit=unit_of(typed, units)))
    if (reference := binding.one("ParameterMapping")) is None:
        yield from values.items()
        return
    inline, kind = reference.one("ParameterMapping"), "application/x-ssp-parameter-mapping"
    entries = list(
        _content(reference, inline, "ParameterMapping", kind, open_file).all("MappingEntry")
    )
    sources, targets = {entry.get("source") for entry in entries}, set()
    for entry in entries:
        source, target = entry.get("source"), entry.get("target")
        if target in targets:
            entry.refuse(f"two entries map to {target!r}. Delete one.")
        targets.add(target)
        yield (target, values[source]._replace(way=entry)) if source in values else (source, entry)
    yield from ((name, value.way) for name, value in values.items() if name not in sources)


def type_of(node: Node) -> Node | None:
    """Such as the `<Real>` of a connector or a parameter."""
    first, second, *_ = *(each for each in node.children if each.tag in TYPES), None, None
    if second is not None:
        second.refuse(f"<{node.tag}> may have only one type.")
    return first


def _content(node: Node, inline: Node | None, tag: str, kind: str, open_file: Open) -> Node:
    if node.get("type", kind) != kind:
        node.refuse(f"twt does not support the type {node.get('type')!r:.80}. Use {kind!r}.")
    if bool(node.get("source", "")) == (inline is not None) or node.one("MappingEntry"):
        node.refuse(f"<{node.tag}> needs either a `source`, or a <{tag}> inside it.")
    return checked(inline or open_file(node), tag)
