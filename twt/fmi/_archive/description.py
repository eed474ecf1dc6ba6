"""What an FMU says of itself, read through FMPy."""

import functools
import io
import itertools
import math
import os
import re
import sys
import zipfile
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ..._base.printable import printable
from ..._model.ports import Unit
from .._native.messages import Binary
from .files import entries, extract, find_library, import_fmpy, python_modules
from .size import TooLargeError, read_description
from .variables import Variable, number, read_variables

_SECONDS = Unit("s", (0, 0, 1, 0, 0, 0, 0, 0), factor=1.0, offset=0.0)
_TROUBLE = re.compile("warning|discard|error|fatal", re.I)  # other categories may log every call
_XML = "modelDescription.xml"
_CACHED_FILES = 32  # so that an executor's worker parses each file once
_serial = itertools.count(1)  # of the instances


class DefaultExperiment(NamedTuple):
    start: float | None
    stop: float | None
    step: float | None
    tolerance: float | None


class Description(NamedTuple):
    path: Path
    version: int
    name: str  # of the model
    identifier: str
    token: str
    library: str  # within the archive
    log_categories: list[str]  # those to turn on; none stands for all
    python_modules: frozenset[str]
    rolls_back: bool
    serialises: bool
    once_per_process: bool
    leaks: bool  # whether each instance leaves something behind in its process
    fixed_step: bool  # whether the communication step must not vary
    internal_step: float | None
    time_unit: Unit
    variables: dict[str, Variable]
    aliases: frozenset[str]
    dependencies: dict[tuple[str, int], frozenset[tuple[str, int]]]  # where they are declared
    experiment: DefaultExperiment

    @property
    def label(self) -> str:
        """How messages name the FMU."""
        return f"The FMU {self.path.name!r}"

    def find(self, name: Any) -> tuple[Variable, range] | None:
        """The elements that `name` stands for: all of a variable's, or one of an array's."""
        if variable := self.variables.get(name):
            return variable, range(variable.size)
        array = self.variables.get(str(name).rpartition("[")[0])
        if array is None or (element := array.element(str(name))) is None:
            return None
        return array, range(element, element + 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return _describe_again, (self.path, self.token)


def describe(path: Path) -> Description:
    import_fmpy()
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
            files = entries(archive)
            entry = files.get(_XML) or archive.getinfo(_XML)
            root = ElementTree.fromstring(read_description(archive, files.values(), entry))
        model = _read_with_fmpy(root)
        version = int(model.fmiVersion[0])
        variables = read_variables(model, root, version)
    except TooLargeError as error:
        raise ValueError(f"{label} {error}") from None
    except Exception as error:  # FMPy raises plain exceptions
        raise ValueError(
            f"{str(path)!r} is not a valid FMU: its modelDescription.xml could not be read "
            f"({printable(error):.300}). Export it again, for FMI 2 or 3 co-simulation."
        ) from None
    if version == 1:
        raise ValueError(f"{label} is for FMI 1. Export it for FMI 2 or 3 co-simulation.")
    if (interface := model.coSimulation) is None:
        offer = "Model Exchange" if model.modelExchange else "Scheduled Execution"
        raise ValueError(
            f"{label} offers only {offer}, which twt cannot run. Export it for co-simulation, "
            "which includes a solver."
        )
    if clocks := [name for name, each in variables.items() if each.kind == "Clock"]:
        raise ValueError(
            f"{label} has the clock {clocks[0]!r}, and twt cannot tick clocks, so the parts that "
            "depend on it would never run. Export it without clocks."
        )
    tool, modules = model.generationTool or "", python_modules(list(files))
    categories = [each.name for each in model.logCategories if _TROUBLE.search(each.name)]
    independent = (each for each in variables.values() if each.causality == "independent")
    start, stop, step, tolerance = (
        number(getattr(model.defaultExperiment, name, None))
        for name in ("startTime", "stopTime", "stepSize", "tolerance")
    )
    return Description(
        path=path,
        version=version,
        name=model.modelName or "",
        identifier=interface.modelIdentifier,
        token=model.guid or "",
        library=find_library(label, path, list(files), version, interface.modelIdentifier),
        # PythonFMU logs its exceptions under no category.
        log_categories=[] if tool.startswith("PythonFMU") else categories,
        python_modules=modules,
        rolls_back=interface.canGetAndSetFMUstate,
        serialises=interface.canGetAndSetFMUstate and interface.canSerializeFMUstate,
        once_per_process=interface.canBeInstantiatedOnlyOncePerProcess,
        leaks=tool.startswith("OpenModelica"),  # a pthread key, of which a process has 1,024
        fixed_step=not interface.canHandleVariableCommunicationStepSize,
        internal_step=_positive(number(interface.fixedInternalStepSize)),
        time_unit=next((each.unit for each in independent), None) or _SECONDS,
        variables=variables,
        aliases=frozenset(each.name for each in model.modelVariables if each.alias is not None),
        dependencies={
            variables[output.variable.name].key: frozenset(
                variables[each.name].key for each in output.dependencies
            )
            for output in model.outputs
            if output.dependencies is not None
        },
        experiment=DefaultExperiment(
            start=start, stop=stop, step=_positive(step), tolerance=_positive(tolerance)
        ),
    )


def _read_with_fmpy(root: ElementTree.Element) -> Any:
    for element in root.iter():  # FMPy splits lists at single spaces
        for name in {"dependencies", "dependenciesKind"} & element.attrib.keys():
            element.set(name, " ".join(element.attrib[name].split()))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(_XML, ElementTree.tostring(root))
    # Many working FMUs break the schema in ways that do not matter here.
    return import_fmpy().read_model_description(buffer, validate=False)


def _positive(value: float | None) -> float | None:
    return value if value and 0 < value < math.inf else None


def unpack(description: Description, folder: str) -> None:
    _describe_again(description.path, description.token)
    try:
        extract(description.path, folder)
    except Exception as error:
        raise RuntimeError(
            f"{description.label} could not be unpacked into {folder!r} "
            f"({printable(error):.300}). Check that the file is whole and that the disk has room."
        ) from None


def instance_name(description: Description) -> str:
    return f"{description.identifier}_{os.getpid()}_{next(_serial)}"


def binary(description: Description, folder: str) -> Binary:
    proxy = sys.modules.get("fmpy.logging")  # absent where FMPy has none for the platform
    return Binary(
        version=description.version,
        folder=folder,
        library=os.path.join(folder, description.library),
        token=description.token,
        log_categories=description.log_categories,
        log_proxy=getattr(getattr(proxy, "logging", None), "_name", None),
    )
