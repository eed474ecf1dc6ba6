"""The values in `params`: checked, encoded, and compared with what the FMU reads back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.suggestion import suggestion
from .._archive.description import Description
from .._archive.variables import Variable, dtype_of
from .._native.messages import Values

_SINGLE = 1e-6  # relative: an FMU may keep a parameter in single precision

Setting = float | int | str
Settings = dict[str, tuple[Setting, ...]]  # a value for each element of a variable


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
        if not (found := description.find(name)) or not found[1]:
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
            wanted = "a number" if variable.is_real else f"an integer that fits {variable.kind}"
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
    if variable.is_real:
        return tuple(map(float, items))
    limits = np.iinfo(dtype_of(variable.kind, version))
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
            data = np.array(values, dtype_of(kind, description.version)).tobytes()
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
            array = np.frombuffer(data, dtype_of(variable.kind, description.version))
            values = tuple((array != 0 if variable.kind == "Boolean" else array).tolist())
            taken = np.allclose(values, np.array(given), _SINGLE * variable.is_real, atol=0)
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
