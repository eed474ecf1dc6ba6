"""Running asv's benchmarks in this process, on the code that is installed."""

import importlib
import inspect
import itertools
import pkgutil
from collections.abc import Collection, Iterator
from typing import Any

import benchmarks

from .stored import Cell

MODULES = [
    each.name
    for each in pkgutil.iter_modules(benchmarks.__path__)
    if each.name.startswith("bench_")
]


def suites_of(module: str) -> list[Any]:
    """Those that are written there, which the leaderboard is not."""
    found = importlib.import_module(f"benchmarks.{module}")
    classes = inspect.getmembers(found, inspect.isclass)
    return [suite for _, suite in classes if suite.__module__ == found.__name__]


def tracked(suite: Any) -> Iterator[tuple[Cell, Any, tuple[Any, ...]]]:
    """Each `track_` benchmark of `suite` with each of its arguments on the CPU."""
    prefix = f"{suite.__module__.removeprefix('benchmarks.')}.{suite.__name__}"
    for name, benchmark in inspect.getmembers(suite, inspect.isfunction):
        if name.startswith("track_"):
            for arguments in itertools.product(["cpu"], *suite.params[1:]):
                params = tuple(map(repr, arguments))
                cell = Cell(name=f"{prefix}.{name}", version=suite.version, params=params)
                yield cell, benchmark, arguments


def measure(module: str, cells: Collection[Cell]) -> dict[Cell, float]:
    """The values of those `cells` that belong to `module`."""
    values = {}
    for suite in suites_of(module):
        chosen = [each for each in tracked(suite) if each[0] in cells]
        cache = [suite().setup_cache()] if chosen and hasattr(suite, "setup_cache") else []
        for cell, benchmark, arguments in chosen:
            instance = suite()
            instance.setup(*cache, *arguments)
            values[cell] = benchmark(instance, *cache, *arguments)
    return values
