"""What an FMU says of itself, read through FMPy."""

import functools
import importlib
import itertools
import math
import os
import sys
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from .._ports import Unit
from ._native import Binary

_BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
# Other categories may log every call, which is slow.
_LOG_CATEGORIES = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
_CACHED_FILES = 32  # so that an executor's worker parses each file once


class Variable(NamedTuple):
    name: str
    kind: str  # the type in the names of its getter and setter
    reference: int
    shape: tuple[int, ...]
    causality: str
    variability: str
    initial: str | None
    clocked: bool
    start: tuple[float, ...] | None  # a number for each element
    unit: Unit | None
    nominal: float | None
    bounds: tuple[float, float]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def key(self) -> tuple[str, int]:
        """The same for a variable and its aliases."""
        return self.kind, self.reference

    def element_names(self) -> list[str]:
        """Row by row and counted from 1, as FMI names an array's elements."""
        indices = itertools.product(*(range(1, size + 1) for size in self.shape))
        return [f"{self.name}[{','.join(map(str, at))}]" if at else self.name for at in indices]


class Description(NamedTuple):
    path: Path
    version: int
    identifier: str
    token: str
    library: str  # within the archive
    log_categories: list[str] | None
    rolls_back: bool
    serialises: bool
    once_per_process: bool
    fixed_step: bool
    variables: dict[str, Variable]
    aliases: frozenset[str]
    dependencies: dict[tuple[str, int], frozenset[tuple[str, int]]]  # where they are declared
    experiment: tuple[float | None, float | None, float | None]

    @property
    def label(self) -> str:
        """How messages name the FMU."""
        return f"The FMU {self.path.name!r}"

    def __reduce__(self) -> tuple[Any, ...]:
        return _describe_again, (self.path, self.token)


def _fmpy() -> Any:
    try:
        return importlib.import_module("fmpy")
    except ImportError as error:
        raise ImportError(
            f"FMUs need FMPy, which could not be imported ({error}). Install it with "
            '`pip install "twt-verify[fmi]"`.'
        ) from None


def describe(path: Path) -> Description:
    _fmpy()
    if not path.exists():
        raise FileNotFoundError(f"The FMU {str(path)!r} does not exist. Check the path.")
    status = path.stat()
    return _read(path, (status.st_mtime_ns, status.st_size))


def _describe_again(path: Path, token: str) -> Description:
    if not path.exists():
        raise FileNotFoundError(
            f"The FMU {str(path)!r} does not exist here. Every worker needs it at that path."
        )
    if (description := describe(path)).token != token:
        raise ValueError(f"{description.label} has changed since it was opened. Open it again.")
    return description


@functools.lru_cache(_CACHED_FILES)
def _read(path: Path, stamp: tuple[int, int]) -> Description:
    label = f"The FMU {path.name!r}"
    if not zipfile.is_zipfile(path):
        raise ValueError(
            f"{str(path)!r} is not an FMU, which is a ZIP archive. Give the path of the .fmu file, "
            "or copy it again if it is damaged."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            files = archive.namelist()
        # Many working FMUs break the schema in ways that do not matter here.
        model = _fmpy().read_model_description(str(path), validate=False)
        version = int(model.fmiVersion[0])
        units = {unit.name: unit.baseUnit for unit in model.unitDefinitions}
        variables = {each.name: _variable(each, version, units) for each in model.modelVariables}
    except Exception as error:  # FMPy raises plain exceptions
        raise ValueError(
            f"{str(path)!r} is not a valid FMU: its modelDescription.xml could not be read "
            f"({error!s:.300}). Export it again, for FMI 2 or 3 co-simulation."
        ) from None
    if version == 1:
        raise ValueError(f"{label} is for FMI 1. Export it for FMI 2 or 3 co-simulation.")
    if (interface := model.coSimulation) is None:
        offer = "Model Exchange" if model.modelExchange else "Scheduled Execution"
        raise ValueError(
            f"{label} offers only {offer}, which twt cannot run. Export it for co-simulation, "
            "which includes a solver."
        )
    declared = {category.name for category in model.logCategories}
    uncategorised = (model.generationTool or "").startswith("PythonFMU")  # as its exceptions are
    times = [getattr(model.defaultExperiment, name, None) for name in ("startTime", "stopTime")]
    step = getattr(model.defaultExperiment, "stepSize", None)
    return Description(
        path=path,
        version=version,
        identifier=interface.modelIdentifier,
        token=model.guid or "",
        library=_library(label, files, version, interface.modelIdentifier),
        log_categories=None if uncategorised else [c for c in _LOG_CATEGORIES if c in declared],
        rolls_back=interface.canGetAndSetFMUstate,
        serialises=interface.canGetAndSetFMUstate and interface.canSerializeFMUstate,
        once_per_process=interface.canBeInstantiatedOnlyOncePerProcess,
        fixed_step=not interface.canHandleVariableCommunicationStepSize,
        variables=variables,
        aliases=frozenset(each.name for each in model.modelVariables if each.alias is not None),
        dependencies={
            variables[output.variable.name].key: frozenset(
                variables[each.name].key for each in output.dependencies
            )
            for output in model.outputs
            if output.dependencies is not None
        },
        experiment=(_number(times[0]), _number(times[1]), _number(step)),
    )


def _library(label: str, files: list[str], version: int, identifier: str) -> str:
    fmpy = _fmpy()
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    library = f"binaries/{platform}/{identifier}{fmpy.sharedLibraryExtension}"
    if library in files:
        return library
    parts = [name.split("/") for name in files]
    others = sorted({at[1] for at in parts if at[0] == "binaries" and len(at) > 2 and at[-1]})
    has_sources = any(at[0] == "sources" and at[-1].endswith(".c") for at in parts)
    raise ValueError(
        f"{label} has no binary for this platform: {library} is missing. It has binaries for "
        f"{', '.join(others) or 'no platform'}. Export it for {platform}"
        f"{', or compile its sources with `fmpy compile`' * has_sources}."
    )


def _number(text: str | None) -> float | None:
    return None if text is None else float({"true": "1", "false": "0"}.get(text, text))


def _variable(source: Any, version: int, units: dict[str, Any]) -> Variable:
    def attribute(name: str) -> Any:
        own = getattr(source, name, None)
        return getattr(source.declaredType, name, None) if own is None else own

    kind, shape = source.type, tuple(source.shape or ())
    if kind == "Enumeration":
        kind = "Integer" if version == 2 else "Int64"
    start = None
    if kind not in ("String", "Binary") and source.start:
        values: list[Any] = [_number(word) for word in source.start.split()]
        start = tuple(values * math.prod(shape) if len(values) == 1 else values)
    unit = None
    if name := attribute("unit"):
        base = units.get(name)
        dimension = None if base is None else tuple(getattr(base, each) for each in _BASE_UNITS)
        offset = 0.0 if attribute("relativeQuantity") else getattr(base, "offset", 0.0)
        unit = Unit(name, dimension, factor=getattr(base, "factor", 1.0), offset=offset)
    low, high = _number(attribute("min")), _number(attribute("max"))
    if kind == "Boolean":
        low, high = 0.0, 1.0
    elif items := [float(item.value) for item in getattr(source.declaredType, "items", [])]:
        low, high = min(items) if low is None else low, max(items) if high is None else high
    return Variable(
        name=source.name,
        kind=kind,
        reference=source.valueReference,
        shape=shape,
        causality=source.causality,
        variability=source.variability,
        initial=source.initial,
        clocked=bool(source.clocks),
        start=start if start and len(start) == math.prod(shape) else None,
        unit=unit,
        nominal=_number(attribute("nominal")),
        bounds=(-math.inf if low is None else low, math.inf if high is None else high),
    )


def unpack(description: Description, folder: str) -> None:
    _describe_again(description.path, description.token)
    try:
        _fmpy().extract(description.path, folder)
    except Exception as error:
        raise RuntimeError(
            f"{description.label} could not be unpacked into {folder!r} ({error!s:.300}). Check "
            "that the file is whole and that the disk has room."
        ) from None


def binary(description: Description, folder: str) -> Binary:
    proxy = sys.modules.get("fmpy.logging")  # absent where FMPy has none for the platform
    return Binary(
        version=description.version,
        folder=folder,
        library=os.path.join(folder, description.library),
        name=description.identifier,
        token=description.token,
        log_categories=description.log_categories,
        log_proxy=getattr(getattr(proxy, "logging", None), "_name", None),
    )
