"""Fail if the working tree's counts, memory or errors are worse than the newest stored result.

`nox -s gate` runs it. Time is too noisy to judge.
"""

import concurrent.futures
import functools
import multiprocessing
import os
import platform
import sys
from collections.abc import Mapping

import jax

from benchmarks import units
from benchmarks.measures import SLACK, most_allowed

from . import suites
from .stored import Cell, Stored, describe_compiler, newest

ACCEPT = "nox -s bench -- --bench track_"

_FACTOR_AFTER_TRAINING = 3
# The growth that round-off on another CPU can cause, however small the value is.
_ROUND_OFF = {
    units.COUNT: 1,
    units.ERROR: 1e-12,
    units.RATIO: 0,
    units.BYTES: 0,
    units.TRAINED_ERROR: 0,
}


def judged_cells() -> dict[Cell, str]:
    """The unit of each cell for which lower is better."""
    return {
        cell: benchmark.unit
        for module in suites.MODULES
        for suite in suites.suites_of(module)
        for cell, benchmark, _ in suites.tracked(suite)
        if benchmark.unit in _ROUND_OFF
    }


def comparable(
    cells: Mapping[Cell, str], stored: Mapping[Cell, Stored], compiler: str
) -> tuple[dict[Cell, str], list[str]]:
    """The cells that can be compared with this compiler, and a sentence on each that cannot."""
    kept, skipped = {}, []
    for cell, unit in cells.items():
        if cell not in stored:
            skipped.append(f"Skipped {cell.name}: nothing is stored. Record it with `{ACCEPT}`.")
        elif unit == units.BYTES and stored[cell].compiler != compiler:
            skipped.append(
                f"Skipped {cell.name}: it depends on the compiler, and was recorded with "
                f"{stored[cell].compiler}, not {compiler}."
            )
        else:
            kept[cell] = unit
    return kept, list(dict.fromkeys(skipped))


def regressions(
    cells: Mapping[Cell, str], values: Mapping[Cell, float], stored: Mapping[Cell, Stored]
) -> list[str]:
    """A sentence on each value that is worse than the stored one, or is NaN."""
    return [
        f"{cell} is {values[cell]:.6g}, and was {stored[cell].value:.6g} at {stored[cell].commit} "
        f"({unit})."
        for cell, unit in cells.items()
        if not values[cell] <= _limit(stored[cell].value, unit)
    ]


def _limit(value: float, unit: str) -> float:
    factor = _FACTOR_AFTER_TRAINING if unit == units.TRAINED_ERROR else SLACK
    return most_allowed(value, _ROUND_OFF[unit], factor)


def _measure(cells: Mapping[Cell, str]) -> dict[Cell, float]:
    # Compiling keeps one core busy. A process that has started JAX must not be forked.
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        parts = pool.map(functools.partial(_measure_module, cells), suites.MODULES)
        return {cell: value for part in parts for cell, value in part.items()}


def _measure_module(cells: Mapping[Cell, str], module: str) -> dict[Cell, float]:
    """Optimising the machine code changes no figure, and would double the time."""
    ours = {cell: unit for cell, unit in cells.items() if cell.name.startswith(f"{module}.")}
    flags = "--xla_backend_optimization_level=0"
    # The older emitters are quicker still, but move the plan of the memory by up to 1%.
    if jax.__version__.startswith("0.10.") and units.BYTES not in ours.values():
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"
    return suites.measure(module, ours)


def main() -> int:
    stored, compiler = newest(), describe_compiler(jax.__version__, platform.machine())
    cells, skipped = comparable(judged_cells(), stored, compiler)
    for sentence in skipped:
        print(sentence)
    if not cells:
        print("No stored result can be compared, so the gate cannot pass.")
        return 1
    if worse := regressions(cells, _measure(cells), stored):
        print(f"{len(worse)} of {len(cells)} figures got worse:", *worse, sep="\n  ")
        print(f"If that is intended, commit it, run `{ACCEPT}` and commit benchmarks/results.")
        return 1
    commits = ", ".join(sorted({stored[cell].commit for cell in cells}))
    print(f"None of {len(cells)} figures is worse than at {commits}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
