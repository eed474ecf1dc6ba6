"""The default solve and its gradient against diffrax's Tsit5, at equal error."""

import functools

import numpy as np
import pytest

import twt
from benchmarks import problems
from benchmarks.measures import relative_error
from benchmarks.problems import GRID, diffusive, stiffness_gradient
from benchmarks.programs import compile_on, default_device
from benchmarks.study.monolithic import LAYOUTS, loosest, tsit5

SIZES = [pytest.param(20, marks=pytest.mark.quick), 1000]
pytestmark = pytest.mark.benchmark(min_rounds=15, max_time=1.0)


def outputs(system, grid, options):
    return twt.solve(system, grid, **options).ys


TASKS = {
    "solve": (outputs, tsit5, lambda ys: ys.T[0]),
    "gradient": (problems.solve_gradient, functools.partial(stiffness_gradient, tsit5), np.asarray),
}


@functools.cache
def reference(task, modules):
    if task == "solve":
        return problems.reference(diffusive(modules), GRID)
    return stiffness_gradient(problems.reference, diffusive(modules), GRID)


@functools.cache
def ours(task, modules, operator):
    options = {"operator": problems.OPERATORS[operator]()}
    program = compile_on(default_device(), TASKS[task][0], diffusive(modules), GRID, options)
    return program, relative_error(program(), reference(task, modules))


def record(benchmark, group, program, error):
    benchmark.group = group
    benchmark.extra_info.update(error=error, MB=program.peak_bytes() / 1e6)
    benchmark(program)


@pytest.mark.parametrize("modules", SIZES)
@pytest.mark.parametrize("task", TASKS)
def test_twt(benchmark, task, modules):
    program, error = ours(task, modules, "exact")
    assert error < 1e-4
    record(benchmark, f"{task}, {modules} modules", program, error)


@pytest.mark.parametrize("modules", [20, 1000])
@pytest.mark.parametrize("task", TASKS)
def test_twt_learned(benchmark, task, modules):
    program, error = ours(task, modules, "learned")
    assert error < 0.5
    record(benchmark, f"{task}, {modules} modules", program, error)


@pytest.mark.parametrize("modules", SIZES)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("task", TASKS)
def test_diffrax(benchmark, task, layout, modules):
    _, peer, in_its_order = TASKS[task]
    args, target = (diffusive(modules), GRID.ts(), layout), ours(task, modules, "exact")[1]
    program = compile_on(default_device(), peer, *args, np.asarray(1e-6))
    program, error = loosest(program, args, in_its_order(reference(task, modules)), target)
    assert target / 10 < error <= target
    record(benchmark, f"{task}, {modules} modules", program, error)
