"""Ports and parameters: from names and NumPy arrays to value references and C values."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.limits import MOST_PORTS
from .._base.suggestion import suggestion
from .._model.ports import port_names
from ._description import Description, Variable
from ._native import Values

_DTYPES = {"Real": "float64", "Integer": "int32"} | {
    kind: kind.lower()
    for bits in (8, 16, 32, 64)
    for kind in (f"Int{bits}", f"UInt{bits}", f"Float{max(bits, 32)}")
}
_SINGLE = 1e-6  # relative: an FMU may keep a parameter in single precision
_SUGGESTED = 1000  # elements of each array, among which a misspelt name is sought

Setting = float | int | str
Settings = dict[str, tuple[Setting, ...]]  # a value for each element of a variable


class Port(NamedTuple):
    variable: Variable
    element: int

    @property
    def start(self) -> float | None:
        return self.variable.start[self.element] if self.variable.start else None

    @property
    def discrete(self) -> bool:
        return not _is_real(self.variable) or self.variable.variability != "continuous"

    @property
    def is_whole(self) -> bool:
        return not _is_real(self.variable)

    @property
    def is_boolean(self) -> bool:
        return self.variable.kind == "Boolean"


def _is_real(variable: Variable) -> bool:
    return variable.kind in ("Real", "Float32", "Float64")


def _is_numeric(variable: Variable) -> bool:
    return variable.kind in _DTYPES or variable.kind == "Boolean"


def _dtype(kind: str, version: int) -> np.dtype[Any]:
    return np.dtype(_DTYPES.get(kind, "int32" if version == 2 else "uint8"))


def _find(description: Description, name: Any) -> tuple[Variable, range] | None:
    """The elements that `name` stands for: all of a variable's, or one of an array's."""
    if variable := description.variables.get(name):
        return variable, range(variable.size)
    array = description.variables.get(str(name).rpartition("[")[0])
    if array is None or (element := array.element(str(name))) is None:
        return None
    return array, range(element, element + 1)


def choose_ports(description: Description, names: Any, argument: str) -> dict[str, Port]:
    """The ports that the `"inputs"` or the `"outputs"` argument selects."""
    label, causality = description.label, argument[:-1]
    numeric = [each for each in description.variables.values() if _is_numeric(each)]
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
        if (found := _find(description, name)) is None:
            known = usual if argument == "inputs" else [*usual, *numeric]
            first = (v.element_name(n) for v in known for n in range(min(v.size, _SUGGESTED)))
            hint = suggestion(name, first)
            raise ValueError(f"{label} has no variable {name!r}, which `{argument}` names. {hint}")
        variable, elements = found
        if elements:
            if not _is_numeric(variable):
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
        self._dtype, self._columns = _dtype(self.kind, version), np.array(list(columns))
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
        self.request: Values = (
            self.kind,
            self._references,
            len(starts),
            len(starts) * self._dtype.itemsize,
        )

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


def read_params(description: Description, params: Any, module: str | None = None) -> Settings:
    """`params`, checked against the variables that they name."""
    if params is None:
        return {}
    owner = description.label if module is None else f"{description.label} of {module}"
    if not isinstance(params, Mapping):
        raise TypeError(
            f"{owner} takes `params` as a dict of values by variable name, got {params!r:.80}."
        )
    settings: Settings = {}
    for name, value in params.items():
        if not (found := _find(description, name)) or not found[1]:
            known = (each.name for each in description.variables.values() if not _obstacle(each))
            raise ValueError(
                f"{owner} has no variable {name!r}, which `params` names. {suggestion(name, known)}"
            )
        variable, first = found[0], found[1].start
        if obstacle := _obstacle(variable):
            raise ValueError(
                f"{owner} cannot take {name!r} in `params`, since it {obstacle}. Set a parameter, "
                "an input, or a variable with a start value."
            )
        shape = variable.shape if name == variable.name else ()
        given = _convert(variable, value, shape, description.version)
        if given is None:
            words = {"Boolean": "True or False", "String": "a string"}
            wanted = "a number" if _is_real(variable) else f"an integer that fits {variable.kind}"
            raise TypeError(
                f"{owner} needs {words.get(variable.kind, wanted)} for {name!r}"
                f"{f', or an array of them of shape {shape}' * bool(shape)}, got {value!r:.80}."
            )
        blank = ("" if variable.kind == "String" else 0,) * variable.size
        old = settings.get(variable.name) or variable.start or blank
        settings[variable.name] = (*old[:first], *given, *old[first + len(given) :])
    return settings


def _obstacle(variable: Variable) -> str | None:
    """Why a variable cannot be set before the simulation starts."""
    if variable.kind == "Binary":
        return "is binary"
    if variable.causality == "structuralParameter":
        return "is a structural parameter, which may change the ports"
    if variable.variability == "constant":
        return "is a constant"
    if variable.causality != "input" and variable.initial not in ("exact", "approx"):
        return "is calculated by the FMU"
    return None


def _convert(
    variable: Variable, value: Any, shape: tuple[int, ...], version: int
) -> tuple[Setting, ...] | None:
    """The elements of `value` as Python values, or `None` if it does not suit the variable."""
    try:
        array = np.asarray(value, object)
    except (TypeError, ValueError):
        return None
    if array.shape not in ((), shape):
        return None
    items = [
        getattr(each, "item", lambda e=each: e)() for each in np.broadcast_to(array, shape).flat
    ]
    if variable.kind == "String":
        texts = [each.__fspath__() if hasattr(each, "__fspath__") else each for each in items]
        return tuple(texts) if all(isinstance(each, str) for each in texts) else None
    if not all(isinstance(each, int | float) and each == each for each in items):
        return None
    if _is_real(variable):
        return tuple(map(float, items))
    limits = np.iinfo(_dtype(variable.kind, version))
    low, high = (0, 1) if variable.kind == "Boolean" else (limits.min, limits.max)
    fits = all(low <= each <= high and each == int(each) for each in items)
    return tuple(map(int, items)) if fits else None


def encode_settings(description: Description, settings: Settings) -> list[Values]:
    encoded: list[Values] = []
    for name, values in settings.items():
        kind, reference = description.variables[name].key
        if kind == "String":
            data: Any = [str(each).encode() for each in values]
        else:
            data = np.array(values, _dtype(kind, description.version)).tobytes()
        encoded.append((kind, (reference,), len(values), data))
    return encoded


def differences(description: Description, settings: Settings, found: list[Any]) -> Settings:
    """The values in `found`, which was read back for `encode_settings`, that are not as set."""
    others: Settings = {}
    for (name, given), data in zip(settings.items(), found, strict=True):
        variable = description.variables[name]
        if data is None or variable.initial == "approx":
            continue
        if variable.kind == "String":
            values = tuple(each.decode(errors="replace") for each in data)
            taken = values == given
        else:
            array = np.frombuffer(data, _dtype(variable.kind, description.version))
            values = tuple((array != 0 if variable.kind == "Boolean" else array).tolist())
            taken = np.allclose(values, np.array(given), _SINGLE * _is_real(variable), atol=0)
        # Initialisation may move a state, as by an event, but not back to its default.
        if not taken and (variable.causality == "parameter" or values == variable.start):
            others[name] = values
    return others


def shown(values: tuple[Setting, ...]) -> str:
    return f"{values[0] if len(values) == 1 else list(values)!r:.80}"


def check_taken(description: Description, settings: Settings, found: list[Any]) -> None:
    for name, values in differences(description, settings, found).items():
        raise ValueError(
            f"{description.label} did not take {name!r} from `params`: it was set to "
            f"{shown(settings[name])}, and reads back as {shown(values)}. If the FMU limits it, "
            "choose another value. Otherwise set it in the model, and export that again."
        )


def declared_defaults(description: Description, given: Settings) -> Settings:
    """The start values of the numeric parameters that are not `given`, under any name."""
    keys = {description.variables[name].key for name in given}
    return {
        name: each.start
        for name, each in description.variables.items()
        if each.causality == "parameter" and each.start and each.key not in keys
    }
