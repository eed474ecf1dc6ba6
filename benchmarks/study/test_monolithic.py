"""The default solve and its gradient against diffrax's Tsit5, at equal error."""

import functools

import numpy as np
import pytest

import twt
from benchmarks import problems
from benchmarks.measures import compile_on, default_device, relative_error
from benchmarks.problems import GRID, diffusive, stiffness_gradient
from benchmarks.study.monolithic import LAYOUTS, loosest, tsit5
from benchmarks.study.turns import time_in_turn


def outputs(system, grid, options):
    return twt.solve(system, grid, **options).ys


TASKS = {
    "solve": (outputs, tsit5, lambda ys: ys.T[0]),
    "gradient": (problems.solve_gradient, functools.partial(stiffness_gradient, tsit5), np.asarray),
}


def reference(task, modules):
    if task == "solve":
        return problems.reference(diffusive(modules), GRID)
    return stiffness_gradient(problems.reference, diffusive(modules), GRID)


def ours(task, modules, operator, truth):
    options = {"operator": problems.OPERATORS[operator]()}
    program = compile_on(default_device(), TASKS[task][0], diffusive(modules), GRID, options)
    return program, relative_error(program(), truth)


def theirs(task, modules, layout, truth, target):
    _, peer, in_its_order = TASKS[task]
    args = diffusive(modules), GRID.ts(), layout
    program = compile_on(default_device(), peer, *args, np.asarray(1e-6))
    program, error = loosest(program, args, in_its_order(truth), target)
    assert target / 10 < error <= target
    return program, error


def compare(benchmark, contenders, rounds):
    time_in_turn(benchmark, {name: program for name, (program, _) in contenders.items()}, rounds)
    benchmark.extra_info.update({f"{name} error": e for name, (_, e) in contenders.items()})


@pytest.mark.parametrize("modules", [pytest.param(20, marks=pytest.mark.quick), 1000])
def test_diffrax(benchmark, modules):
    contenders = {}
    for task in TASKS:
        truth = reference(task, modules)
        _, error = contenders[f"twt {task}"] = ours(task, modules, "exact", truth)
        assert error < 1e-4
        for layout in LAYOUTS:
            contenders[f"{layout} {task}"] = theirs(task, modules, layout, truth, error)
    compare(benchmark, contenders, rounds=100 if modules == 20 else 20)


@pytest.mark.parametrize("modules", [20, 1000])
def test_surrogate(benchmark, modules):
    contenders = {}
    for task in TASKS:
        truth = reference(task, modules)
        for operator in ("exact", "learned"):
            contenders[f"{operator} {task}"] = ours(task, modules, operator, truth)
    assert all(error < 0.5 for _, error in contenders.values())
    compare(benchmark, contenders, rounds=20 if modules == 20 else 3)
