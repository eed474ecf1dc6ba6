"""Timing programs whose ratio matters."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

from benchmarks.measures import Compiled


def seconds_in_turn(
    benchmark: Any,
    programs: Mapping[str, Callable[[], Any]],
    rounds: int,
    check: Callable[[Any], None] = lambda _: None,
) -> None:
    """Record each program's median time, calling each once in every round.

    A virtual machine's speed drifts. Timed one after another, two programs' ratio was off by 2x.
    """
    seconds: dict[str, list[float]] = {name: [] for name in programs}

    def one_round() -> None:
        for name, program in programs.items():
            start = time.perf_counter()
            result = program()
            seconds[name].append(time.perf_counter() - start)
            check(result)
            del result  # a large one would crowd the next program

    benchmark.pedantic(one_round, rounds=rounds)
    for name in programs:
        benchmark.extra_info[f"{name} seconds"] = statistics.median(seconds[name])


def time_in_turn(
    benchmark: Any,
    programs: dict[str, Compiled],
    rounds: int,
    check: Callable[[Any], None] = lambda _: None,
) -> None:
    """`seconds_in_turn` for compiled programs, with their memory."""
    seconds_in_turn(benchmark, programs, rounds, check)
    for name, program in programs.items():
        benchmark.extra_info[f"{name} MB"] = program.peak_bytes() / 1e6
