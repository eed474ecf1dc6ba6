"""From what a system file names to a `System`, with each fault traced to its line."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._base.limits import MOST_COMPONENTS
from ..._base.suggestion import suggestion
from ..._model.system import System
from ..._model.ticks import whole_steps
from ..._model.wiring.connect import connect
from ..._model.wiring.wire import ConvertedWire
from .._archive.description import Description, describe
from .._archive.variables import Variable
from .._fmu import FMU
from .._running.settings import read_params
from .conversions import Affine
from .document import Node, Reader
from .folders import Place, Unpacked

_MOST_NAMES = 8
_CONNECTED = "takes a connected input from its source, and not from the value that you set"


@dataclasses.dataclass(eq=False)
class Component:
    """One FMU of the system. `inputs` and `outputs` hold the ports that are connected."""

    name: str
    node: Node
    place: Place
    description: Description
    step: float | None = None
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    inputs: dict[str, Variable] = dataclasses.field(default_factory=dict)
    outputs: dict[str, Variable] = dataclasses.field(default_factory=dict)

    def variable(self, node: Node, name: str) -> Variable:
        if (found := self.description.find(name)) is None:
            hint = suggestion(name, self.description.variables)
            node.refuse(f"the FMU of {self.name!r} has no variable {name!r}. {hint}")
        return found[0]

    def ports(self, node: Node, name: str, are_inputs: bool) -> list[str]:
        """Those of a variable or of one element, which a connection now uses."""
        variable = self.variable(node, name)
        if not variable.is_numeric or (are_inputs and variable.causality != "input"):
            node.refuse(
                f"twt cannot connect {name!r} of {self.name!r}, a {variable.kind} whose causality "
                f"is {variable.causality}. It passes only numbers and Booleans, and only to inputs."
            )
        names = list(map(variable.element_name, range(variable.size)))
        names = names if name == variable.name else [name]
        (self.inputs if are_inputs else self.outputs).update(dict.fromkeys(names, variable))
        return [f"{self.name}.{each}" for each in names]

    def override(self, name: str, value: Any) -> None:
        """It also replaces a value that was given under an alias."""
        find = self.description.find
        if found := find(name):
            for old in list(self.values):
                if (other := find(old)) and (other[0].key, other[1]) == (found[0].key, found[1]):
                    del self.values[old]
        self.values[name] = value

    def set(self, node: Node, name: str, values: list[Any]) -> None:
        variable = self.variable(node, name)
        if variable.causality == "structuralParameter" and tuple(values) == variable.start:
            return
        values = [variable.items.get(each, each) for each in values]
        is_whole = name == variable.name and variable.shape and len(values) == variable.size
        value = np.reshape(values, variable.shape) if is_whole else values
        value = values[0] if len(values) == 1 else value
        try:
            read_params(self.description, {name: value})
        except (TypeError, ValueError) as error:
            node.refuse(str(error).replace(" in `params`", ""))
        self.override(name, value)

    def as_a_module(self) -> FMU:
        description = self.description

        def with_the_rest(connected: dict[str, Variable], causality: str) -> list[str]:
            taken = {each.key: each.name for each in connected.values()}
            usual = (
                description.variables[taken.get(each.key, name)] if causality == "input" else each
                for name, each in description.variables.items()
                if each.causality == causality and each.is_numeric
                if name not in description.aliases
            )
            names = (each.element_name(n) for each in usual for n in range(each.size))
            return list(dict.fromkeys([*names, *connected]))

        inputs = with_the_rest(self.inputs, "input")
        outputs = with_the_rest(self.outputs, "output") or inputs or None
        try:
            return FMU(description.path, inputs=inputs, outputs=outputs, step=self.step)
        except ValueError as error:
            self.node.refuse(error)


class Assembly:
    """What the files of one system have given so far. `step` is that of its master."""

    def __init__(self) -> None:
        self.reader, self.unpacked = Reader(), Unpacked()
        self.start, self.stop, self.step = 0.0, math.nan, math.nan
        self.components: dict[str, Component] = {}
        self.functions: dict[str, Any] = {}
        self.wires: dict[str, Any] = {}
        self._names, self._faults = set[str](), list[str]()
        self._notes: dict[str, list[tuple[Node, str]]] = {}

    def claim(self, node: Node, name: str) -> str:
        """The name of a new module, in which a dot would start that of a port."""
        if not name or (name := name.replace(".", "_")) in self._names:
            node.refuse(f"the name {name!r} is empty, or is used twice. Give each its own.")
        if len(self._names) >= MOST_COMPONENTS:
            node.refuse(f"the limit is {MOST_COMPONENTS:,} components. Split the system.")
        self._names.add(name)
        return name

    def add(self, node: Node, name: str, find: Callable[[], Place]) -> Component | None:
        """`None` if its FMU cannot run, which `require_all_to_run` then reports."""
        name = self.claim(node, name)
        try:
            place = find()
        except ValueError as error:
            return self._faults.append(f"{name}: {error}")
        try:
            self.components[name] = Component(name, node, place, describe(place.path))
        except (OSError, ValueError) as error:
            cause = str(error).replace(str(place.path), str(place))
            return self._faults.append(f"{name}: {node.at(cause)}")
        return self.components[name]

    def require_all_to_run(self, root: Node) -> None:
        if faults := self._faults:
            count = f"{len(faults)} of the system's {len(faults) + len(self.components)} components"
            raise ValueError("\n".join([f"{count} cannot run here.", *(f"- {f}" for f in faults)]))
        if not self.components:
            root.refuse("the system has no FMU.")

    def pace(self, node: Node, attribute: str, component: Component) -> None:
        """A component's own step is rounded down to a multiple of the master's, as in libcosim."""
        step = positive(node, attribute)
        if not math.isnan(self.step) and not whole_steps(step, self.step):
            step = self.step * max(1, math.floor(step / self.step))
            self.note(
                node,
                "rounds a step to a multiple of the base step",
                f"{step:g} for {component.name}",
            )
        component.step = step

    def wire(self, node: Node, sources: list[str], targets: list[str], flow: Affine) -> None:
        if len(sources) != len(targets):
            node.refuse(f"this connects {len(sources)} values to {len(targets)}.")
        for source, target in zip(sources, targets, strict=True):
            if target in self.wires:
                node.refuse(f"{target!r} already has a source. Delete one of its connections.")
            if not math.isfinite(flow.gain + flow.offset):
                node.refuse(f"the factor or the offset for {target!r} is too large.")
            self.wires[target] = ConvertedWire(source, flow.gain, flow.offset)

    def note(self, node: Node, what: str, name: str) -> None:
        """For one warning of each kind. `what` continues a sentence whose subject is twt."""
        self._notes.setdefault(what, []).append((node, name))

    def system(self, params: Any) -> System:
        if not isinstance(params, Mapping):
            raise TypeError(f"`params` must be a dict by module name, got {params!r:.80}.")
        for name, values in params.items():
            if name not in self.components:
                hint = suggestion(name, self.components)
                raise ValueError(f"`params` names {name!r}, which is no FMU of the system. {hint}")
            read_params(self.components[name].description, values, name)
            for variable, value in (values or {}).items():
                self.components[name].override(variable, value)
                if (port := f"{name}.{variable}") in self.wires:
                    self.note(self.components[name].node, _CONNECTED, port)
        modules: dict[str, Any] = {k: each.as_a_module() for k, each in self.components.items()}
        for fmu in modules.values():
            fmu._kept = self.unpacked
        values = {name: each.values for name, each in self.components.items()}
        system = connect(modules | self.functions, self.wires, params=values)
        for what, found in self._notes.items():
            names = list(dict.fromkeys(name for _, name in found))
            more = f", and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
            message = f"twt {what}: {', '.join(names[:_MOST_NAMES])}{more}."
            warnings.warn(found[0][0].at(message), stacklevel=3)
        return system


def positive(node: Node, attribute: str) -> float:
    if (value := node.number(attribute)) <= 0:
        node.refuse(f"a step must be positive, got {value:g}.")
    return value
