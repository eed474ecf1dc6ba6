"""`OspSystemStructure.xml`, the system file of the Open Simulation Platform."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.limits import MOST_COMPONENTS
from ..._base.suggestion import suggestion
from ..._model.box import BlackBox
from .assembly import Assembly, Component, positive
from .bindings import Value
from .conversions import Affine, are_alike
from .document import Node, Schema, check
from .folders import Place

_TEXTS = ("StartTime", "EndTime", "BaseStepSize", "Algorithm")
_TYPES = ("Real", "Integer", "Boolean", "String")
_CONNECTIONS = {
    "VariableConnection": ("powerBond", "Variable"),
    "VariableGroupConnection": ("powerBond", "VariableGroup"),
    "SignalConnection": ("", "Variable Signal"),
    "SignalGroupConnection": ("", "VariableGroup SignalGroup"),
}
_SCHEMA: Schema = {
    "OspSystemStructure": (
        "version",
        f"{' '.join(_TEXTS)} Simulators Functions Connections EccoConfiguration",
    ),
    **dict.fromkeys(_TEXTS, ("", "")),
    "EccoConfiguration": None,
    "Simulators": ("", "Simulator"),
    "Simulator": ("name source stepSize", "InitialValues"),
    "InitialValues": ("", "InitialValue"),
    "InitialValue": ("variable", " ".join(_TYPES)),
    **dict.fromkeys(_TYPES, ("value", "")),
    "Functions": ("", "LinearTransformation Sum VectorSum"),
    "LinearTransformation": ("name factor offset", ""),
    "Sum": ("name inputCount", ""),
    "VectorSum": ("name inputCount dimension", ""),
    "Connections": ("", " ".join(_CONNECTIONS)),
    **_CONNECTIONS,
    **dict.fromkeys(("Variable", "VariableGroup"), ("simulator name causality", "")),
    **dict.fromkeys(("Signal", "SignalGroup"), ("function name", "")),
}

_Variables = list[tuple[Component, str]]


def read_osp(assembly: Assembly, root: Node, place: Place) -> None:
    check(root, _SCHEMA)
    start, end, step, algorithm = map(root.one, _TEXTS)
    assembly.start = start.number("") if start else 0.0
    assembly.stop = end.number("") if end else assembly.stop
    assembly.step = positive(step, "") if step else assembly.step
    if algorithm and algorithm.text.strip() != "fixedStep":
        what = "solves in its own way, with the base step or a tolerance, and not by this algorithm"
        assembly.note(algorithm, what, repr(algorithm.text.strip()))
    simulators = {}
    for node in root.all("Simulators", "Simulator"):
        find = functools.partial(place.find, node, node.get("source"))
        simulators[node.get("name")] = assembly.add(node, node.get("name"), find)
    assembly.require_all_to_run(root)
    for component in assembly.components.values():
        if "stepSize" in component.node.attributes:
            assembly.pace(component.node, "stepSize", component)
        for node in component.node.all("InitialValues", "InitialValue"):
            if (typed := node.one("*")) is None:
                node.refuse("<InitialValue> needs a value, such as <Real value='1'/>.")
            component.set(node, node.get("variable"), Value(typed, node, Affine()).elements())
    _Connections(assembly, place, simulators, root).wire_all()


def _sum(ts: Any, x0: Any, us: np.ndarray, params: Any, *, dimension: int) -> tuple[Any, None]:
    return us.reshape(len(us), -1, dimension).sum(1), None


class _Connections:
    def __init__(
        self, assembly: Assembly, place: Place, simulators: dict[str, Any], root: Node
    ) -> None:
        self._assembly, self._place, self._simulators, self._root = (
            assembly,
            place,
            simulators,
            root,
        )
        self._functions: dict[str, tuple[Node, str]] = {}  # with the name of its module
        for node in root.all("Functions", "*"):
            self._functions[node.get("name")] = node, assembly.claim(node, node.get("name"))
        self._descriptions: dict[Any, Node] = {}
        self._given: dict[tuple[str, str], list[str]] = {}  # the sources of each function's inputs
        self._taken: list[tuple[Node, str, list[str]]] = []  # the targets of their outputs

    def wire_all(self) -> None:
        for connection in self._root.all("Connections", "*"):
            ends = sorted(connection.children, key=lambda each: "Signal" in each.tag)
            signals = sum("Signal" in each.tag for each in ends)
            if len(ends) != 2 or signals != ("Signal" in connection.tag):
                connection.refuse(f"<{connection.tag}> needs exactly its two ends.")
            first = self._variables(ends[0])
            if signals:
                self._to_a_function(connection, [each for _, each in first], ends[1])
                continue
            second = self._variables(ends[1])
            if [place for place, _ in first] != [place for place, _ in second]:
                connection.refuse("the two groups differ in size, so their variables do not pair.")
            for (_, one), (_, other) in zip(first, second, strict=True):
                self._between(connection, one, other)
        for name, (node, module) in self._functions.items():
            self._wire_function(name, node, module)

    def _variables(self, end: Node) -> list[tuple[tuple[int, ...], tuple[Component, str]]]:
        """Each with its place in its group, by which two groups pair."""
        simulator, name = end.get("simulator"), end.get("name")
        if (component := self._simulators.get(simulator)) is None:
            hint = suggestion(simulator, self._simulators)
            end.refuse(f"there is no simulator {simulator!r}. {hint}")
        if end.tag == "Variable":
            return [((), (component, name))]
        groups: dict[str, Node] = {}
        level = list(self._description(end, component).all("VariableGroups", "*"))
        while level:  # an outer group hides an inner one of its name
            groups = {each.get("name"): each for each in level[::-1]} | groups
            level = [each for group in level for each in group.children if each.tag != "Variable"]
        if name not in groups:
            end.refuse(f"{simulator!r} has no variable group {name!r}. {suggestion(name, groups)}")
        return [(place, (component, each)) for place, each in _members(groups[name])]

    def _description(self, end: Node, component: Component) -> Node:
        name = f"{component.description.name}_OspModelDescription.xml"
        if (found := component.place.beside(name) or self._place.beside(name)) is None:
            end.refuse(f"its groups need {name!r}. Put that beside the FMU or beside this file.")
        if found not in self._descriptions:
            self._descriptions[found] = found.read(self._assembly.reader)
        return self._descriptions[found]

    def _between(self, node: Node, *ends: tuple[Component, str]) -> None:
        """The causalities in the FMUs give the direction."""
        variables = [component.variable(node, name) for component, name in ends]
        is_input = [each.causality == "input" for each in variables]
        names = " and ".join(repr(f"{component.name}.{name}") for component, name in ends)
        if sum(is_input) != 1:
            node.refuse(f"exactly one of {names} must be an input of its FMU.")
        if (one := variables[0].unit) and (other := variables[1].unit):
            is_same = are_alike(one, other) and one.offset == other.offset
            if one.name != other.name and not is_same:
                self._assembly.note(node, "converts no units here, as libcosim does not", names)
        (source, output), (target, input_) = ends[::-1] if is_input[0] else ends
        ports = source.ports(node, output, False), target.ports(node, input_, True)
        self._assembly.wire(node, *ports, Affine())

    def _to_a_function(self, node: Node, variables: _Variables, end: Node) -> None:
        function, signal = end.get("function"), end.get("name")
        if function not in self._functions:
            end.refuse(
                f"there is no function {function!r}. {suggestion(function, self._functions)}"
            )
        inputs = _inputs_of(self._functions[function][0])
        if signal != "out" and signal not in inputs:
            end.refuse(
                f"{function!r} has no signal {signal!r}. {suggestion(signal, ['out', *inputs])}"
            )
        ports = [p for fmu, name in variables for p in fmu.ports(node, name, signal == "out")]
        if len(ports) != (dimension := _count(self._functions[function][0], "dimension")):
            node.refuse(f"this connects {len(ports)} values to the {dimension} of {function!r}.")
        if signal == "out":
            self._taken.append((node, function, ports))
        elif self._given.setdefault((function, signal), ports) is not ports:
            node.refuse(f"{signal!r} of {function!r} already has a source. Delete one.")

    def _wire_function(self, name: str, node: Node, module: str) -> None:
        """A linear transformation becomes part of a wire, and a sum a module."""
        if missing := [each for each in _inputs_of(node) if (name, each) not in self._given]:
            node.refuse(f"nothing is connected to {missing[0]!r} of {name!r}.")
        sources = [port for each in _inputs_of(node) for port in self._given[name, each]]
        flow = Affine(node.number("factor", 1), node.number("offset", 0))
        if node.tag != "LinearTransformation":
            dimension = _count(node, "dimension")
            inputs = [f"in[{n}]" for n in range(len(sources))]
            outputs = ["out"] if node.tag == "Sum" else [f"out[{n}]" for n in range(dimension)]
            self._assembly.functions[module] = BlackBox(
                functools.partial(_sum, dimension=dimension),
                "cubic",
                inputs=inputs,
                outputs=outputs,
                feedthrough=True,
            )
            self._assembly.wire(node, sources, [f"{module}.{each}" for each in inputs], flow)
            sources = [f"{module}.{each}" for each in outputs]
        for connection, function, targets in self._taken:
            if function == name:
                self._assembly.wire(connection, sources, targets, flow)


def _members(group: Node) -> Iterator[tuple[tuple[int, ...], str]]:
    for n, child in enumerate(group.children):
        inner = [((), child.get("ref"))] if child.tag == "Variable" else _members(child)
        yield from (((n, *place), name) for place, name in inner)


def _count(function: Node, attribute: str) -> int:
    is_needed = attribute == "inputCount" or function.tag == "VectorSum"
    count = function.number(attribute) if is_needed else 1
    if count % 1 or not 0 < count <= MOST_COMPONENTS:
        function.refuse(f"{attribute} must be a whole number from 1 to {MOST_COMPONENTS:,}.")
    return int(count)


def _inputs_of(function: Node) -> list[str]:
    if function.tag == "LinearTransformation":
        return ["in"]
    return [f"in[{n}]" for n in range(_count(function, "inputCount"))]
