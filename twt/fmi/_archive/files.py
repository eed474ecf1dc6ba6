"""The files in an FMU: finding its library, and unpacking them."""

import importlib
import shlex
import warnings
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from ..._base.printable import printable


def import_fmpy() -> Any:
    try:
        return importlib.import_module("fmpy")
    except ImportError as error:
        raise ImportError(
            f"FMUs need FMPy, which could not be imported ({error}). Install it with "
            '`pip install "twt-verify[fmi]"`.'
        ) from None


def entries(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """By name. Some Windows tools write backslashes, which ZIP forbids."""
    return {
        each.filename.replace("\\", "/").removeprefix("./"): each for each in archive.infolist()
    }


def extract(path: Path, folder: str) -> None:
    with zipfile.ZipFile(path) as archive:
        for name, entry in entries(archive).items():
            if name:
                entry.filename = name
                archive.extract(entry, folder)  # which drops any drive, root or ".." from the name


def find_library(label: str, path: Path, files: list[str], version: int, identifier: str) -> str:
    """The shared library for this platform, within the archive."""
    fmpy = import_fmpy()
    extension, platforms = fmpy.sharedLibraryExtension, [fmpy.platform_tuple]
    if version == 2:  # whose own names, such as linux64, mean x86 first of all
        platforms.insert(int(fmpy.architecture == "aarch64"), fmpy.platform)
    wanted = [f"binaries/{platform}/{identifier}{extension}" for platform in platforms]
    if found := [name for name in wanted if name in files]:
        return found[0]

    binaries = [PurePosixPath(name) for name in files if name.startswith("binaries/")]
    binaries = [each for each in binaries if len(each.parts) > 2 and each.suffix]
    here = [each for each in binaries if each.parent.name in platforms and each.suffix == extension]
    if here:
        # Other libraries may be dependencies, but one that is named after the archive is the model.
        model = next((each for each in here if each.stem == path.stem), None)
        misnamed = printable(
            f"{label} has a misnamed library: its modelIdentifier asks for "
            f"{identifier}{extension}, but {here[0].parent} holds "
            f"{', '.join(each.name for each in here)}."
        )
        if model is None:
            raise ValueError(f"{misnamed} Rename the model's library in the archive.")
        warnings.warn(f"{misnamed} twt loads {printable(model.name)}.", stacklevel=5)
        return str(model)

    remedy = f"Export it for {platforms[0]}."
    if any(name.startswith("sources/") and name.endswith(".c") for name in files):
        remedy = (
            f"Compile its sources with `fmpy compile {shlex.quote(str(path))}`, which needs CMake "
            f"and a C compiler, or export it for {platforms[0]}."
        )
    others = ", ".join(sorted({each.parts[1] for each in binaries})) or "no platform"
    missing = f"{label} has no binary for this platform: {wanted[0]} is missing."
    raise ValueError(printable(f"{missing} It has binaries for {others}. {remedy}"))


def python_modules(files: list[str]) -> frozenset[str]:
    """The names by which an FMU in Python can import its own scripts and packages."""
    scripts = (PurePosixPath(name) for name in files if name.endswith((".py", ".pyc")))
    return frozenset(
        each.parts[1].partition(".")[0] for each in scripts if each.parts[0] == "resources"
    )
