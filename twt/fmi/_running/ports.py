"""Ports: from names and NumPy arrays to value references and C values."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._base.limits import MOST_PORTS
from ..._base.suggestion import suggestion
from ..._model.ports import port_names
from .._archive.description import Description
from .._archive.variables import Variable, dtype_of
from .._native.messages import Values
from .settings import Settings

_SUGGESTED = 1000  # elements of each array, among which a misspelt name is sought


class Port(NamedTuple):
    variable: Variable
    element: int

    @property
    def start(self) -> float | None:
        return self.variable.start[self.element] if self.variable.start else None

    @property
    def discrete(self) -> bool:
        return not self.variable.is_real or self.variable.variability != "continuous"

    @property
    def is_whole(self) -> bool:
        return not self.variable.is_real

    @property
    def is_boolean(self) -> bool:
        return self.variable.kind == "Boolean"


def choose_ports(description: Description, names: Any, argument: str) -> dict[str, Port]:
    """The ports that the `"inputs"` or the `"outputs"` argument selects."""
    label, causality = description.label, argument[:-1]
    numeric = [each for each in description.variables.values() if each.is_numeric]
    usual = [each for each in numeric if each.causality == causality]
    if names is None:
        names = [each.name for each in usual if each.name not in description.aliases]
        if not names and argument == "outputs":
            raise ValueError(
                f"{label} declares no numeric output. Name the variables to record in `outputs`. "
                f"{suggestion('', (each.name for each in numeric))}"
            )
    elif isinstance(names, numbers.Number):
        raise ValueError(f"`{argument}` must be a list of the FMU's variables, got {names!r}.")
    ports: dict[str, Port] = {}
    for name in port_names(names, argument):
        if (found := description.find(name)) is None:
            known = usual if argument == "inputs" else [*usual, *numeric]
            first = (v.element_name(n) for v in known for n in range(min(v.size, _SUGGESTED)))
            hint = suggestion(name, first)
            raise ValueError(f"{label} has no variable {name!r}, which `{argument}` names. {hint}")
        variable, elements = found
        if elements:
            if not variable.is_numeric:
                raise ValueError(
                    f"{label} cannot have {name!r} as a port, since it is a {variable.kind}. Ports "
                    "are numbers or Booleans. Set a string in `params`."
                )
            if argument == "inputs" and variable.causality != "input":
                raise ValueError(
                    f"{label} has no input {name!r}: its causality is {variable.causality!r}. "
                    "Set a parameter in `params`, and read any variable through `outputs`."
                )
        if len(ports) + len(elements) > MOST_PORTS:
            raise ValueError(
                f"With {name!r}, `{argument}` names more than {MOST_PORTS:,} ports, which is the "
                f"limit. Name single elements, such as {variable.element_name(0)!r}."
            )
        ports |= {variable.element_name(n): Port(variable, n) for n in elements}
    return ports


def has_feedthrough(
    description: Description, inputs: Iterable[Port], outputs: Iterable[Port]
) -> bool:
    """An output that declares no dependencies may depend on every input."""
    driven = {port.variable.key for port in inputs}
    return any(
        not driven.isdisjoint(description.dependencies.get(variable.key, driven))
        for variable, _ in outputs
        if variable.variability in ("continuous", "discrete")
        and variable.causality != "independent"
    )


class Group:
    """The ports of one type, which one call sets or gets. That call moves whole arrays."""

    def __init__(self, columns: dict[int, Port], version: int) -> None:
        first = next(iter(columns.values()))
        self.kind, self.discrete = first.variable.kind, first.discrete
        self._dtype, self._columns = dtype_of(self.kind, version), np.array(list(columns))
        self._offsets: dict[int, int] = {}
        starts: list[float] = []
        for variable, _ in columns.values():
            if variable.reference not in self._offsets:
                self._offsets[variable.reference] = len(starts)
                starts += variable.start or [0.0] * variable.size
        self._references, self._starts = tuple(self._offsets), np.array(starts)
        self._variables = {port.variable.name: port.variable for port in columns.values()}
        self.names = tuple(self._variables)
        self._places = np.array([self._offsets[v.reference] + n for v, n in columns.values()])
        self._whole = self._places.tolist() == list(range(len(starts)))
        self._bounds = np.array([port.variable.bounds for port in columns.values()]).T
        self._is_bounded = bool(np.isfinite(self._bounds).any())
        self.request: Values = (
            self.kind,
            self._references,
            len(starts),
            len(starts) * self._dtype.itemsize,
        )

    def in_range(self, held: np.ndarray, us: np.ndarray) -> np.ndarray:
        """`held`, a row for each step, within each input's range or else its step's samples."""
        if self._is_bounded:
            ends, (low, high) = (us[:-1, self._columns], us[1:, self._columns]), self._bounds
            low, high = np.minimum(low, np.minimum(*ends)), np.maximum(high, np.maximum(*ends))
            held[:, self._columns] = held[:, self._columns].clip(low, high)
        return held

    def encode(self, us: np.ndarray, settings: Settings) -> Values:
        rows = us[:, self._columns]
        if not self._whole:  # an array's other elements keep their values
            chosen, rows = rows, np.tile(self._starts, (len(us), 1))
            for name in settings.keys() & self._variables:
                offset = self._offsets[self._variables[name].reference]
                rows[:, offset : offset + len(settings[name])] = settings[name]
            rows[:, self._places] = chosen
        if self.kind == "Boolean":
            rows = rows >= 0.5
        elif self._dtype.kind != "f":  # an iterate need be neither whole nor in range
            limits = np.iinfo(self._dtype)
            highest = np.floor(np.nextafter(float(limits.max + 1), 0))
            rows = np.clip(np.rint(rows), limits.min, highest)
        return self.kind, self._references, len(self._starts), rows.astype(self._dtype).tobytes()

    def decode(self, data: bytearray, ys: np.ndarray) -> None:
        rows = np.frombuffer(data, self._dtype).reshape(len(ys), -1)[:, self._places]
        ys[:, self._columns] = rows != 0 if self.kind == "Boolean" else rows


def group_ports(ports: Iterable[Port], version: int) -> list[Group]:
    groups: dict[tuple[str, bool], dict[int, Port]] = {}
    for column, port in enumerate(ports):
        groups.setdefault((port.variable.kind, port.discrete), {})[column] = port
    return [Group(columns, version) for columns in groups.values()]
