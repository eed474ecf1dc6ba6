"""Whole-trajectory Newton against optimistix and SciPy: one sweep, one guess, one residual."""

import functools

import jax
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
import scipy.optimize

import twt
from benchmarks.measures import compile_on, default_device, relative_error
from benchmarks.problems import GRID, diffusive, solve
from twt.internal import Problem

RESIDUAL = 1e-10
pytestmark = [
    pytest.mark.parametrize("coupling", [pytest.param(0.25, marks=pytest.mark.quick), 1.0]),
    pytest.mark.benchmark(min_rounds=7, max_time=1.0),
]


@functools.cache
def problem(coupling):
    """The sweep, and the guess from which `solve` starts."""
    sweep = Problem(diffusive(coupling=coupling), GRID, twt.RK4(), window=GRID.steps).first_sweep()
    ((key, guess),) = sweep.held_guess().items()
    return jax.jit(lambda x: sweep({key: x})[0][key]), guess


def residual(coupling, x):
    return relative_error(problem(coupling)[0](x), x)


def record(benchmark, coupling, run):
    benchmark.group = f"Newton, coupling {coupling}"
    benchmark.extra_info["residual"] = residual(coupling, benchmark(run))
    assert benchmark.extra_info["residual"] <= RESIDUAL


def test_twt(benchmark, coupling):
    options = {"solver": twt.Newton(rtol=RESIDUAL), "window": GRID.steps}
    args = diffusive(coupling=coupling), GRID, options
    record(benchmark, coupling, compile_on(default_device(), lambda *a: solve(*a).ys.T, *args))


@pytest.mark.parametrize("restart", [20, 5], ids=["default restart", "restart 5"])
def test_optimistix(benchmark, coupling, restart):
    """At the loosest tolerance that reaches the residual, with inexact linear solves."""
    sweep, guess = problem(coupling)

    def newton(guess, tolerance):
        gmres = lx.GMRES(rtol=1e-3, atol=1e-3, restart=restart)
        solver = optx.Newton(tolerance, tolerance, linear_solver=gmres)
        return optx.fixed_point(lambda x, _: sweep(x), solver, guess).value

    program = compile_on(default_device(), newton, guess, np.asarray(1.0))
    runs = (program.given(guess, np.asarray(each)) for each in np.logspace(-1, -12, 12))
    record(benchmark, coupling, next(run for run in runs if residual(coupling, run()) <= RESIDUAL))


@pytest.mark.parametrize("method", ["lgmres", "gmres"], ids=["default lgmres", "gmres"])
def test_scipy(benchmark, coupling, method):
    sweep, guess = problem(coupling)
    size = np.linalg.norm(twt.integrate(diffusive(coupling=coupling), GRID).ys)
    options = {"method": method, "f_tol": RESIDUAL * size, "tol_norm": np.linalg.norm}

    def newton():
        return scipy.optimize.newton_krylov(lambda x: np.asarray(sweep(x)) - x, guess, **options)

    record(benchmark, coupling, newton)
