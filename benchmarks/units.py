"""The units of the `track_` benchmarks. The gate chooses its rule by the unit."""

from collections.abc import Callable
from typing import Any

COUNT = "count"
ERROR = "relative error"
TRAINED_ERROR = "relative error after training"  # which amplifies round-off
RATIO = "ratio"
BYTES = "bytes"  # depends on the compiler
MODULUS = "modulus"  # a property of the problem, for which lower is not better


def measured_in(unit: str) -> Callable[[Any], Any]:
    def declare(benchmark: Any) -> Any:
        benchmark.unit = unit
        return benchmark

    return declare
