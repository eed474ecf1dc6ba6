"""An SSP's tree of systems and components, and the parameter bindings on it."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from ..._base.printable import printable
from ..._model.ports import Unit
from .assembly import Assembly, Component, positive
from .bindings import Value, values_of
from .conversions import units_in
from .document import Node
from .folders import Place
from .ssp_schema import checked

_FMU, _DEFINITION, _PACKAGE = (
    f"application/x-{kind}" for kind in ("fmu-sharedlibrary", "ssp-definition", "ssp-package")
)
_DEEPEST = 32  # systems within systems
_OSP = "com.opensimulationplatform"
_UNUSED = (
    "does not apply parameters that match no variable that can be set, or that a mapping omits"
)


@dataclasses.dataclass(eq=False)
class Element:
    """A system or a component.

    Attributes:
        path: Such as `engine/pump`.
        units: Those that its file defines.
        referrer: The component that names this system's file, if one does.
        values: What bindings have given a system's connectors.
    """

    node: Node
    path: str
    place: Place
    units: dict[str, Unit]
    component: Component | None = None
    children: dict[str, "Element"] = dataclasses.field(default_factory=dict)
    referrer: "Element | None" = None
    values: dict[str, Value] = dataclasses.field(default_factory=dict)
    connectors: dict[str, Node] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.connectors = {}
        for node in self.node.all("Connectors", "Connector"):
            if self.connectors.setdefault(node.get("name"), node) is not node:
                node.refuse(f"the connector {node.get('name')!r} is declared twice.")

    def walk(self) -> Iterator["Element"]:
        """The innermost first."""
        for child in self.children.values():
            yield from child.walk()
        yield self

    def named(self, name: str) -> Iterator[tuple["Element", str]]:
        """All that a hierarchical name stands for, since a name may hold dots."""
        if self.component.description.find(name) if self.component else name in self.connectors:
            yield self, name
        for end in (n for n, letter in enumerate(name) if letter == "."):
            if child := self.children.get(name[:end]):
                yield from child.named(name[end + 1 :])


def read_tree(assembly: Assembly, root: Node, place: Place) -> Element:
    """Of the description `root`, with the times and the steps that it names."""
    if experiment := root.one("DefaultExperiment"):
        assembly.start = experiment.number("startTime", 0)
        assembly.stop = experiment.number("stopTime", assembly.stop)
    return _described(assembly, root, place, "", 0)


def _described(assembly: Assembly, root: Node, place: Place, path: str, depth: int) -> Element:
    if (system := checked(root, "SystemStructureDescription").one("System")) is None:
        root.refuse("the description has no <System>.")
    for node in (root, *root.all("DefaultExperiment")):
        for known in _annotations(assembly, node, "Algorithm"):
            if (fixed := known.one("FixedStepAlgorithm")) and not depth:
                assembly.step = positive(fixed, "baseStepSize")
    return _system(assembly, Element(system, path, place, units_in(root)), depth)


def _annotations(assembly: Assembly, node: Node, tag: str = "") -> Iterator[Node]:
    """The Open Simulation Platform's elements of that `tag`. All others are noted."""
    for annotation in node.all("Annotations", "*"):
        kind = annotation.get("type", "")
        if kind == _OSP and all(each.tag == tag for each in annotation.children):
            yield from annotation.children
        else:
            assembly.note(annotation, "does not read other tools' annotations", repr(kind))


def _system(assembly: Assembly, system: Element, depth: int) -> Element:
    if depth > _DEEPEST:
        system.node.refuse(f"systems are nested over {_DEEPEST} deep. Does this one hold itself?")
    for annotated in (system.node, *system.node.all("Connections", "Connection")):
        list(_annotations(assembly, annotated))
    for node in system.node.all("Elements", "*"):
        name = node.get("name")
        child = Element(
            node, f"{system.path}/" * bool(system.path) + name, system.place, system.units
        )
        if node.tag == "System":
            assembly.claim(node, child.path)
            system.children[name] = _system(assembly, child, depth + 1)
        elif node.get("type", _FMU) in (_DEFINITION, _PACKAGE):
            assembly.claim(node, child.path)
            system.children[name] = _referred_to(assembly, child, depth + 1)
        else:
            system.children[name] = _component(assembly, child)
    return system


def _component(assembly: Assembly, element: Element) -> Element:
    node = element.node

    def find() -> Place:
        if node.get("type", _FMU) != _FMU:
            node.refuse(f"twt does not support the type {node.get('type')!r:.80}. Export an FMU.")
        if (wanted := node.get("implementation", "any")) not in ("any", "CoSimulation"):
            node.refuse(f"twt does not support {wanted!r:.40}. Use an FMU for co-simulation.")
        return element.place.find(node, node.get("source"))

    element.component = assembly.add(node, element.path, find)
    for hint in _annotations(assembly, node, "StepSizeHint"):
        if element.component:
            assembly.pace(hint, "value", element.component)
    return element


def _referred_to(assembly: Assembly, referrer: Element, depth: int) -> Element:
    node = referrer.node
    uri, _, variant = node.get("source").partition("#")
    if not uri or (variant and node.get("type") == _DEFINITION):
        node.refuse("twt does not support a `source` that names a system by its id. Copy it here.")
    place = referrer.place.find(node, uri)
    if node.get("type") == _PACKAGE:
        try:
            place = default_description(assembly, place.path, str(place), variant)
        except ValueError as error:
            node.refuse(error)
    system = _described(assembly, place.read(assembly.reader), place, referrer.path, depth)
    system.referrer = referrer
    return system


def default_description(assembly: Assembly, archive: Path, label: str, variant: str = "") -> Place:
    name = variant or "SystemStructure.ssd"
    try:
        folder = assembly.unpacked.add(archive)
    except ValueError as error:
        raise ValueError(printable(f"{label} {error}")) from None
    if (found := Place(folder / "_", folder, f"{label}/").beside(name)) is None:
        raise ValueError(printable(f"{label} has no {name} at its top level, so it is no SSP."))
    return found


def bindings_of(assembly: Assembly, element: Element) -> Iterator[tuple[Element, str, Value]]:
    """Each target of its bindings, in rising order of precedence."""
    for owner in filter(None, (element, element.referrer)):

        def open_file(node: Node, owner: Element = owner) -> Node:
            uri, base = node.get("source"), node.get("sourceBase", "SSD")
            if base == "component" and element.component:
                return element.component.place.read_inside(node, uri, assembly.reader)
            if base != "SSD" and (base != "component" or owner is element):
                node.refuse("`sourceBase` must be 'SSD', or in a component also 'component'.")
            return (owner if base == "SSD" else element).place.find(node, uri).read(assembly.reader)

        for binding in owner.node.all("ParameterBindings", "ParameterBinding"):
            for name, value in values_of(binding, open_file, owner.units):
                targets = (
                    []
                    if isinstance(value, Node)
                    else list(filter(_can_be_set, element.named(name)))
                )
                if not targets:
                    assembly.note(
                        value if isinstance(value, Node) else value.way, _UNUSED, repr(name)
                    )
                yield from ((*target, value) for target in targets if isinstance(value, Value))


def _can_be_set(target: tuple[Element, str]) -> bool:
    element, name = target
    if element.component is None:
        return True
    variable = element.component.variable(element.node, name)
    has_a_start = variable.causality == "input" or variable.initial in ("exact", "approx")
    return has_a_start and variable.variability != "constant"
