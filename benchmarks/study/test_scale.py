"""Time, memory and iterations against the number of modules and against the horizon."""

import subprocess
import sys

import pytest

from benchmarks import problems
from benchmarks.programs import compile_on, default_device

# A learned window costs far more, so that operator runs on a tenth of the horizon.
STEPS = {"exact": 1500, "learned": 150}

LARGEST = """
import resource, benchmarks.problems as p, twt
twt.solve(p.diffusive(100_000), p.GRID).ys.block_until_ready()
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def measure(benchmark, system, steps, operator):
    options = {"operator": problems.OPERATORS[operator](), "history": True}
    program = compile_on(default_device(), problems.solve, system, problems.horizon(steps), options)
    long = len(system.x0) * steps > 1e7 or (len(system.x0) > 1000 and operator == "learned")
    solution = benchmark.pedantic(program, rounds=1 if long else 5)
    assert solution.successful
    per_window = int(solution.stats["iterations"]) / len(solution.history)
    benchmark.extra_info.update(MB=program.peak_bytes() / 1e6, iterations_per_window=per_window)


@pytest.mark.parametrize("modules", [20, 100, 1000, 10_000, 100_000])
@pytest.mark.parametrize("coupling", ["diffusive", "sparse"])
@pytest.mark.parametrize("operator", STEPS)
def test_modules(benchmark, operator, coupling, modules):
    benchmark.group = f"modules: {operator}, {coupling}"
    measure(benchmark, getattr(problems, coupling)(modules), STEPS[operator], operator)


@pytest.mark.parametrize("steps", [pytest.param(150, marks=pytest.mark.quick), 1500, 15_000])
def test_horizon(benchmark, steps):
    benchmark.group = "horizon: 1,000 modules"
    measure(benchmark, problems.diffusive(1000), steps, "exact")


@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units elsewhere")
def test_resident_memory_of_100000_oscillators(benchmark):
    """A whole process: imports, compilation and the solve."""
    benchmark.group = "a process"
    printed = benchmark.pedantic(subprocess.check_output, ([sys.executable, "-c", LARGEST],))
    benchmark.extra_info["resident MB"] = int(printed) / 1e6
    assert int(printed) < 8e9


@pytest.mark.parametrize("window", [5, 10, 15, 25, 50, 150, 1500])
@pytest.mark.parametrize("modules", [20, 1000])
def test_window(benchmark, modules, window):
    benchmark.group = f"window: {modules} modules"
    args = problems.diffusive(modules), problems.GRID, {"window": window}
    solution = benchmark.pedantic(compile_on(default_device(), problems.solve, *args), rounds=7)
    assert solution.successful
    benchmark.extra_info["sweeps"] = int(solution.stats["sweeps"])
