"""Keeping apart the modules of FMUs in Python, which import them by name into this interpreter."""

import filecmp
import os
import sys
import threading
from pathlib import Path

from .._archive.description import Description

_RUNTIMES = ("pythonfmu", "pythonfmu3")  # which hold no model, so equal copies may be shared

_lock = threading.Lock()
_claims: dict[str, Description] = {}  # by the folder of each FMU that runs in this process


def claim(description: Description, folder: str) -> bool:
    """Reserve the FMU's names in this process. Returns false if one of them means other code."""
    with _lock:
        if folder not in _claims and description.python_modules:
            if not all(_is_free(name, description, folder) for name in description.python_modules):
                return False
            _claims[folder] = description
        return True


def release(folder: str) -> None:
    """Forget what was imported from `folder`, so that its names are free again."""
    with _lock:
        if (description := _claims.pop(folder, None)) is None:
            return
        ours = {name for name in description.python_modules if _is_within(_home(name), folder)}
        for name in [name for name in sys.modules if name.partition(".")[0] in ours]:
            del sys.modules[name]
        sys.path[:] = [entry for entry in sys.path if not _is_within(Path(entry), folder)]


def _is_free(name: str, description: Description, folder: str) -> bool:
    """Whether every module of that name here is the same code, and no other model's."""
    owners = {each: other for each, other in _claims.items() if name in other.python_modules}
    if name not in _RUNTIMES and any(each.path != description.path for each in owners.values()):
        return False
    rivals = [Path(each, "resources") for each in owners] + [_home(name)] * (name in sys.modules)
    own = Path(folder, "resources")
    files = [
        each.relative_to(own) for each in (*own.glob(f"{name}.py*"), *own.glob(f"{name}/**/*.py"))
    ]
    pairs = [(own / file, rival / file) for rival in rivals for file in files]
    return all(theirs.is_file() and filecmp.cmp(ours, theirs) for ours, theirs in pairs)


def _home(name: str) -> Path:
    """The folder from which the module `name` was imported."""
    module = sys.modules.get(name)
    places = [*getattr(module, "__path__", ()), getattr(module, "__file__", None) or "."]
    return Path(places[0]).parent


def _is_within(path: Path, folder: str) -> bool:
    return os.path.basename(folder) in path.parts  # a temporary folder's name is unique
