"""An SSP's connections, traced through its nested systems to the FMUs at their ends."""

from typing import NamedTuple

from ..._base.suggestion import suggestion
from ..._model.ports import Unit
from .assembly import Assembly
from .bindings import Value, type_of
from .conversions import Affine, are_alike, carried, unit_of
from .document import Node
from .folders import Place
from .ssp_elements import Element, bindings_of, read_tree

_INWARD = ("input", "parameter", "structuralParameter")
_OUTWARD = ("output", "local", "constant", "calculatedParameter", "independent")
_UNFED = "leaves the start values where a system's connector has neither a source nor a value"
_UNWIRED = "keeps the start value of an input that has no connection"


class _Connector(NamedTuple):
    element: Element
    name: str

    def __str__(self) -> str:
        return repr(f"{self.element.path}." * bool(self.element.path) + self.name)

    def require_to_match_its_fmu(self, mention: Node) -> None:
        _ = self.is_inward(mention), self.unit

    def is_inward(self, mention: Node) -> bool | None:
        """Whether values flow into its element, if that is known."""
        element, node = self.element, self.element.connectors.get(self.name)
        if node is None and element.component is None:
            hint = suggestion(self.name, element.connectors)
            mention.refuse(f"there is no connector {self}. {hint}")
        kind = node.get("kind") if node else "unspecified"
        if node and kind not in (*_INWARD, *_OUTWARD, "unspecified"):
            node.refuse(f"twt does not support connectors of the kind {kind!r:.40}.")
        if element.component is None:
            return None if kind == "unspecified" else kind in _INWARD
        causality = element.component.variable(node or mention, self.name).causality
        if node and kind != "unspecified" and (kind in _INWARD) != (causality in _INWARD):
            node.refuse(
                f"{self} is of the kind {kind}, but its causality in the FMU is {causality}."
            )
        return causality in _INWARD

    @property
    def unit(self) -> Unit | None:
        element, node = self.element, self.element.connectors.get(self.name)
        declared = unit_of(node and type_of(node), element.units)
        own = element.component and element.component.variable(element.node, self.name).unit
        if node and declared and own and declared.name != own.name and not are_alike(declared, own):
            node.refuse(
                f"{self} is in {declared.name!r} here, but in {own.name!r} in its FMU. Correct "
                "the unit here, or leave it out."
            )
        return own if own and (own.dimension is not None or not declared) else declared


_Feeds = dict[_Connector, tuple[_Connector, Node]]  # the source of each, and the connection


def read_ssp(assembly: Assembly, root: Node, place: Place) -> None:
    tree = read_tree(assembly, root, place)
    assembly.require_all_to_run(root)
    feeds: _Feeds = {}
    for element in tree.walk():
        for name, node in element.connectors.items():
            _Connector(element, name).require_to_match_its_fmu(node)
        for target, name, value in bindings_of(assembly, element):
            _assign(
                _Connector(target, name), value.through(value.way, _Connector(target, name).unit)
            )
        for connection in element.node.all("Connections", "Connection"):
            source, sink = _ends(element, connection)
            if feeds.setdefault(sink, (source, connection))[1] is not connection:
                connection.refuse(f"{sink} already has a source. Delete one of its connections.")
    for sink in feeds:
        if sink.element.component:
            _trace(assembly, sink, feeds)
    for element in tree.walk():
        for name, node in element.connectors.items():
            is_set = not element.component or name in element.component.values
            if node.get("kind") == "input" and not (is_set or _Connector(element, name) in feeds):
                assembly.note(node, _UNWIRED, str(_Connector(element, name)))


def _assign(target: _Connector, value: Value) -> None:
    if target.element.component:
        target.element.component.set(value.way, target.name, value.elements())
    else:
        target.element.values[target.name] = value


def _ends(system: Element, connection: Node) -> tuple[_Connector, _Connector]:
    """The source and the sink, which the kinds decide, and not which is the start."""
    ends, gives = [], []
    for side in ("start", "end"):
        name = connection.get(f"{side}Element", "")
        if name and name not in system.children:
            connection.refuse(f"there is no element {name!r}. {suggestion(name, system.children)}")
        ends.append(
            _Connector(system.children.get(name, system), connection.get(f"{side}Connector"))
        )
        is_inward = ends[-1].is_inward(connection)
        gives.append(None if is_inward is None else is_inward != bool(name))
    if gives[0] == gives[1]:
        connection.refuse(
            f"the kinds of {ends[0]} and {ends[1]} give this connection no direction. It needs one "
            "source and one destination."
        )
    return (ends[0], ends[1]) if gives[0] or gives[1] is False else (ends[1], ends[0])


def _trace(assembly: Assembly, sink: _Connector, feeds: _Feeds) -> None:
    chain, last = [sink], feeds[sink][1]
    while chain[-1] in feeds:
        if (source := feeds[chain[-1]][0]) in chain:
            last.refuse(f"the connections that lead to {sink} form a loop with no component.")
        chain.append(source)
    origin, *onward = chain[::-1]
    if origin.element.component and sink.element.component:
        flow = Affine(unit=origin.unit)
        for each in onward:
            flow = carried(flow, feeds[each][1], each.unit)
        ends = (origin.element.component, origin.name), (sink.element.component, sink.name)
        if not flow.is_identity and not all(fmu.variable(last, name).is_real for fmu, name in ends):
            last.refuse(f"a linear transformation needs real values at {origin} and {sink}.")
        sources, targets = (fmu.ports(last, name, bool(n)) for n, (fmu, name) in enumerate(ends))
        return assembly.wire(last, sources, targets, flow)
    value = origin.element.values.get(origin.name)
    for each in onward:
        value = (
            value.through(feeds[each][1], each.unit)
            if value
            else each.element.values.get(each.name)
        )
    return _assign(sink, value) if value else assembly.note(last, _UNFED, str(origin))
