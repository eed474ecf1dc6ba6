"""Finding the cases that a target names."""

import contextlib
import dataclasses
import functools
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._errors import UsageError, plain_warnings
from ._overrides import Overrides, in_terms_of_options
from ._processes import pool_of_workers

if TYPE_CHECKING:
    from .._case import Case

BUILT_IN = ("van-der-pol", "hodgkin-huxley")
_NONE = Overrides()
_FILES = (".fmu", ".ssp", ".ssd", ".xml")


def load_cases(target: str, overrides: Overrides = _NONE) -> "list[Case]":
    """Of a built-in name, `file.py`, `file.py:name`, a system file or `Model.fmu`."""
    with _as_usage_errors():
        if Path(target).is_file() and Path(target).suffix.lower() in _FILES:
            is_fmu = Path(target).suffix.lower() == ".fmu"
            return [(_with_test_signals if is_fmu else _from_a_file)(Path(target), overrides)]
    return _overridden(_built_in(target) if target in BUILT_IN else _in_python(target), overrides)


def load_case_to_solve(target: str, overrides: Overrides) -> "Case":
    """An FMU's inputs keep their values, and a Python file may just have `system` and `grid`."""
    with _as_usage_errors():
        if Path(target).is_file() and Path(target).suffix.lower() in _FILES:
            return _from_a_file(Path(target), overrides)
    cases = _built_in(target)[:1] if target in BUILT_IN else _in_python(target, _or_system_and_grid)
    if len(cases) > 1:
        names = ", ".join(case.name for case in cases)
        raise UsageError(f"{target} has several cases. Add :NAME, with one of {names}.")
    return _overridden(cases, overrides)[0]


@contextlib.contextmanager
def _as_usage_errors() -> Iterator[None]:
    try:
        with plain_warnings():
            yield
    except (ImportError, OSError, TypeError, ValueError) as error:
        raise UsageError(in_terms_of_options(error)) from None


def _overridden(cases: "list[Case]", overrides: Overrides) -> "list[Case]":
    with _as_usage_errors():
        return [overrides.applied_to(case) for case in cases]


def _or_system_and_grid(namespace: dict[str, Any]) -> "list[tuple[str, Case]]":
    import twt

    from .._case import Case

    system, grid, cases = namespace.get("system"), namespace.get("grid"), _cases_in(namespace)
    if cases or not (isinstance(system, twt.System) and isinstance(grid, twt.Grid)):
        return cases
    with _as_usage_errors():
        return [("system", Case(system, grid, name="system"))]


def _in_python(target: str, cases_in: Any = None) -> "list[Case]":
    file, name = target, None
    if not Path(target).is_file() and ":" in Path(target).name:
        file, name = target.rsplit(":", 1)
    if not Path(file).is_file():
        raise UsageError(f"{file} is neither a file nor one of {', '.join(BUILT_IN)}.")
    if Path(file).suffix != ".py":
        raise UsageError(
            f"{file} is not a Python file. Name the .py file that builds your Case, an FMU, "
            "or a system file: .ssp, .ssd or .xml."
        )
    cases = (cases_in or _cases_in)(_execute(Path(file)))
    if not cases:
        raise UsageError(
            f"{file} has no twt_verify.Case at its top level. Assign one to a variable."
        )
    chosen = [case for variable, case in cases if name in (None, variable, case.name)]
    if not chosen:
        known = ", ".join(dict.fromkeys(variable for variable, _ in cases))
        raise UsageError(f"{file} has no Case named {name!r}. It has: {known}.")
    return list(dict.fromkeys(chosen))


def _from_a_file(path: Path, overrides: Overrides) -> "Case":
    import twt

    from .._case import Case

    options: Any = {"stop": overrides.stop, "steps": overrides.steps, "params": overrides.values}
    name = path.resolve().parent.name if path.stem.endswith("SystemStructure") else path.stem
    return Case(*twt.fmi.load(path, **options), name=name or path.stem, **overrides.judgement())


def _with_test_signals(path: Path, overrides: Overrides) -> "Case":
    from twt.internal import fmu_alone

    from .._case import WithTestSignals

    found = fmu_alone(path, overrides.stop, overrides.steps, overrides.values)
    return WithTestSignals(*found, name=path.stem, **overrides.judgement())


def _built_in(name: str) -> "list[Case]":
    import twt

    from .._case import Case

    if name == "van-der-pol":
        system, grid, exact = twt.systems.van_der_pol(), twt.Grid(30.0, 1500), twt.RK4()
    else:
        system = twt.systems.hodgkin_huxley()
        grid = twt.Grid(100.0, 1000)
        exact = twt.RK4(substeps=4)
    learned = twt.systems.surrogate(name)
    return [
        Case(system, grid, operator=exact, name=name),
        Case(system, grid, operator=learned, name=f"{name}-learned"),
    ]


def workers_for_targets(count: int) -> "contextlib.AbstractContextManager[Any]":
    """A pool of processes that know the functions of the last target, or `None` for one."""
    if count == 1:
        return contextlib.nullcontext()
    name = [name for name in sys.modules if name.startswith("_twt_target_")][-1]
    path = Path(str(sys.modules[name].__file__))
    return pool_of_workers(count, functools.partial(_execute, path, name))


def _execute(path: Path, name: str = "") -> dict[str, Any]:
    path = path.resolve()
    # A name of its own, since two targets may both be called model.py, or one random.py.
    spec = importlib.util.spec_from_file_location(name or f"_twt_target_{len(sys.modules)}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    _look_beside(path)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise UsageError(f"{path.name} raised on import.\n{_users_traceback(error)}") from None
    return vars(module)


_searched: list[str] = []


def _look_beside(path: Path) -> None:
    """Let the file import its neighbours, and not an earlier target's of the same names."""
    for folder in _searched:
        if folder != str(path.parent):
            for name, module in list(sys.modules.items()):
                file = getattr(module, "__dict__", {}).get("__file__") or ""
                if (
                    Path(file).parent == Path(folder)
                    and (path.parent / Path(file).name).exists()
                    and not name.startswith("_twt_target_")
                ):
                    del sys.modules[name]
    _searched.append(str(path.parent))
    sys.path.insert(0, str(path.parent))
    importlib.invalidate_caches()


def _users_traceback(error: BaseException) -> str:
    import twt

    ours = tuple(str(Path(file).parent) for file in (twt.__file__, Path(__file__).parent))
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<", *ours)) and "site-packages" not in frame.filename
    ]
    lines = [*traceback.format_list(frames), *traceback.format_exception_only(error)]
    return ("Traceback (most recent call last):\n" * bool(frames) + "".join(lines)).rstrip()


def _cases_in(namespace: dict[str, Any]) -> "list[tuple[str, Case]]":
    """Each top-level case with its variable, also from a list. One without a name takes that."""
    from .._case import Case

    found, named = [], {}
    for variable, value in namespace.items():
        for case in value if isinstance(value, list | tuple) else [value]:
            if isinstance(case, Case):
                renamed = (
                    dataclasses.replace(case, name=variable) if case.name == Case.name else case
                )
                found.append((variable, named.setdefault(case, renamed)))
    return found
