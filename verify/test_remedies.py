"""Advice holds when it is followed."""

import dataclasses
import re

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import decay
from scipy.linalg import expm

import twt
from benchmarks.switching import thermostat, thermostat_outputs
from twt_verify import Case, verify
from waveform_boxes import error_of, integral_of, integrator


def advised_grid(system, grid, tolerance):
    report = verify(Case(system, grid, tolerance=tolerance), select="error_budget")
    assert report.verdict == "failed", report
    return twt.Grid(
        grid.t1, int(re.search(r"bout ([\d,]+) steps", str(report))[1].replace(",", ""))
    )


@pytest.mark.slow
@pytest.mark.parametrize(("convention", "steps"), [("start", 60), ("start", 300), ("linear", 15)])
def test_the_steps_for_an_oscillation_whose_error_grows(convention, steps):
    wires = {"m.u": "v.y", "v.u": twt.Wire("m.y", -25.0)}
    system = twt.connect(
        dict.fromkeys("mv", integrator(convention)), wires, x0={"m": 1.0, "v": 0.0}
    )
    grid = advised_grid(system, twt.Grid(3.0, steps), 0.02)
    assert 0.005 < error_of(twt.solve(system, grid), lambda t: np.cos(5 * t)) < 0.02
    assert verify(Case(system, grid, tolerance=0.02), select="error_budget").passed


def test_the_steps_for_an_aliased_source():
    w = 2 * np.pi * 10
    system = integral_of(lambda t: 1 + np.cos(w * t))
    grid = advised_grid(system, twt.Grid(4.0, 20), 0.01)
    assert error_of(twt.solve(system, grid), lambda t: t + np.sin(w * t) / w) < 0.01


def test_the_steps_for_pulses_that_a_box_does_not_declare():
    system = integral_of(lambda t: 1.0 * ((t / 0.1 + 1e-9) % 1 < 0.8), integrator("start"))
    grid = advised_grid(system, twt.Grid(2.0, 20), 0.02)
    exact = lambda t: 0.08 * (t // 0.1) + np.minimum(t % 0.1, 0.08)  # noqa: E731
    assert error_of(twt.solve(system, grid), exact) < 0.02


def test_the_steps_through_switches():
    solution = twt.solve(thermostat(), advised_grid(thermostat(), twt.Grid(1.0, 30), 0.1))
    for name, y in thermostat_outputs(np.asarray(solution.ts)).items():
        assert np.linalg.norm(solution[name] - y) < 0.1 * np.linalg.norm(y - y.mean())


STRONG = np.array([[0.0, 40.0], [-40.0, 0.0]])
SWINGING = decay([[1.0], [0.0]], [1.0, 1.0], STRONG)


def messages(system, grid, operator, **options):
    """Of the solve's error, and of the report."""
    with pytest.raises(twt.SolveError) as error:
        twt.solve(system, grid, operator, **options)
    report = verify(Case(system, grid, operator=operator, **options), select="converges")
    return str(error.value), str(report)


@pytest.mark.slow
def test_newton_is_not_told_to_use_newton():
    system = dataclasses.replace(SWINGING, coupling=lambda t, ys: STRONG @ jnp.sin(ys))
    options = {"solver": twt.Newton(max_steps=3, rtol=1e-6), "window": 1}
    for text in messages(system, twt.Grid(1.0, 10), twt.RK4(), **options):
        assert "Use a smaller step." in text and "Newton" not in text and "`window`" not in text
    assert twt.solve(system, twt.Grid(1.0, 2000), twt.RK4(), **options).successful


@pytest.mark.slow
def test_a_tied_operator_is_not_told_to_use_a_shorter_window():
    class Tied(twt.RK4):
        window = 100

    grid = twt.Grid(1.0, 1000)
    for text in messages(SWINGING, grid, Tied(), solver=twt.Picard(max_steps=5)):
        assert "tied to its own" in text and "shorter `window`" not in text
        assert "solver=twt.Newton()" in text
    followed = twt.solve(SWINGING, grid, Tied(), solver=twt.Newton())
    assert followed.ys[:, -1, 0] == pytest.approx(expm(STRONG - np.eye(2))[:, 0], abs=0.01)
