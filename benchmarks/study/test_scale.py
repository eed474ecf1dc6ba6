"""Time and memory against the modules, the horizon and the window."""

import subprocess
import sys

import pytest

from benchmarks import problems
from benchmarks.measures import compile_on, default_device
from benchmarks.study.turns import time_in_turn

# A learned window costs far more, so that operator runs on a tenth of the horizon.
STEPS = {"exact": 1500, "learned": 150}

LARGEST = """
import resource, benchmarks.problems as p, twt
twt.solve(p.diffusive(100_000), p.GRID).ys.block_until_ready()
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def solved(solution):
    assert solution.successful


def compiled(system, steps, **options):
    return compile_on(default_device(), problems.solve, system, problems.horizon(steps), options)


@pytest.mark.parametrize("coupling", ["diffusive", "sparse"])
@pytest.mark.parametrize("operator", STEPS)
def test_modules(benchmark, operator, coupling):
    build, options = getattr(problems, coupling), {"operator": problems.OPERATORS[operator]()}
    programs = {str(n): compiled(build(n), STEPS[operator], **options) for n in (10_000, 100_000)}
    time_in_turn(benchmark, programs, rounds=3 if operator == "exact" else 1, check=solved)


@pytest.mark.quick
def test_horizon(benchmark):
    system = problems.diffusive(1000)
    programs = {str(n): compiled(system, n) for n in (150, 1500, 15_000)}
    time_in_turn(benchmark, programs, rounds=5, check=solved)


@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units elsewhere")
def test_resident_memory_of_100000_oscillators(benchmark):
    """A whole process: imports, compilation and the solve."""
    printed = benchmark.pedantic(subprocess.check_output, ([sys.executable, "-c", LARGEST],))
    benchmark.extra_info["resident MB"] = int(printed) / 1e6
    assert int(printed) < 8e9


@pytest.mark.parametrize("modules", [20, 1000])
def test_window(benchmark, modules):
    system, windows = problems.diffusive(modules), (5, 10, 15, 25, 50, 150, 1500)
    programs = {str(n): compiled(system, problems.GRID.steps, window=n) for n in windows}
    time_in_turn(benchmark, programs, rounds=30 if modules == 20 else 7, check=solved)
