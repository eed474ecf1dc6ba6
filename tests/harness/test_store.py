"""That a program is stored, or compiled ahead, changes no finding."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twt
from twt_verify import Case, checks
from twt_verify._evidence.context import CheckContext
from twt_verify._runner.findings import run
from twt_verify._runner.sequence import run_all
from twt_verify._runner.store import Shelf, Trace

SOME = [check for check in checks() if check.name in ("finite", "converges", "finite_differences")]


def context_of(rate):
    dynamics = twt.Dynamics(lambda t, x, u, p: u - p * jnp.sin(x))
    system = twt.System(dynamics, [[1.0], [0.0]], np.array([rate, 1.0]), twt.Diffusive(1.0))
    return CheckContext(Case(system, twt.Grid(1.0, 20)), seed=0)


def figures(findings):
    return [(each.name, each.status, each.value, each.limit) for each in findings]


@pytest.mark.slow
def test_stored_programs_serve_new_values(tmp_path, monkeypatch):
    shelf, traced = Shelf(tmp_path, 10**8), []
    run_all(context_of(0.5), SOME, shelf=shelf)
    monkeypatch.setattr(Trace, "of", lambda *args: traced.append(args))
    found, one_by_one = run_all(context_of(2.0), SOME, shelf=shelf), context_of(2.0)
    assert list(tmp_path.iterdir())
    assert not traced
    assert {each.status for each in found} == {"pass"}
    assert figures(found) == figures(run(one_by_one, check) for check in SOME)


def test_a_full_shelf_drops_what_was_used_longest_ago(tmp_path):
    trace = Trace.of(lambda arrays: -arrays[0], [np.ones(2)])
    for age, name in enumerate("ab"):
        Shelf(tmp_path, 10**8).save(name, trace)
        os.utime(tmp_path / name, (age, age))
    shelf = Shelf(tmp_path, 2 * (tmp_path / "a").stat().st_size)
    assert shelf.load("a").run([np.ones(2)]).tolist() == [-1, -1]
    shelf.save("c", trace)
    assert {file.name for file in tmp_path.iterdir()} == {"a", "c"}


@pytest.mark.parametrize("operator", [twt.RK4(), twt.Diffrax()], ids=["RK4", "Diffrax"])
def test_a_solve_has_no_callback_that_would_keep_it_out_of_caches(operator):
    case = context_of(1.0).case
    jaxpr = jax.make_jaxpr(lambda: twt.solve(case.system, case.grid, operator, throw=False).ys)()
    assert "callback" not in str(jaxpr)
