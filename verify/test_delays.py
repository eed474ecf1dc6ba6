"""The harness on systems with delays. The right errors come from the closed form."""

import dataclasses

import numpy as np
import pytest
from delayed import BOX, by_a_matrix, by_a_wire, exactly, output, trapezia
from simulators import lag

import twt
import twt_verify
from faults.operators import CUBIC, later, operator
from twt._model.delays.history import Stencils

A, TAU, GRID = -1.2, 0.7337, twt.Grid(4.0, 40)
EXACT = np.asarray(exactly(np.linspace(0, 4, 41), A, TAU))
TIMING = "timing or error_budget"


def verify(system, grid=GRID, operator=None, select=None, **options):
    case = twt_verify.Case(system, grid, operator=operator, **options)
    return twt_verify.verify(case, select=select)


def finding(report, check):
    return next(each for each in report.findings if each.name == check)


def error_in(report):
    return finding(report, "error_budget").value


def test_a_declared_delay_is_no_fault_and_its_error_is_measured():
    system = by_a_matrix(A, TAU)
    report = verify(system, select=TIMING, tolerance=0.01)
    true = np.linalg.norm(output(twt.solve(system, GRID)) - EXACT) / np.linalg.norm(EXACT)
    assert report.passed
    assert error_in(report) == pytest.approx(true, rel=0.1)


@pytest.mark.slow
def test_an_undeclared_delay_beside_it_is_one():
    late = operator(lambda dynamics, ts, x0, us, p: CUBIC(dynamics, ts, x0, later(us), p))
    assert verify(by_a_matrix(A, TAU), operator=late).causes[0] == "delay"


@pytest.mark.slow
def test_all_checks_and_figures_apply_at_the_bound_on_the_delay():
    case = twt_verify.Case(by_a_matrix(A, TAU, max_delay=TAU), twt.Grid(4.0, 200))
    report = twt_verify.verify(case)
    assert report.passed
    assert finding(report, "finite_differences").status == "pass"
    assert twt_verify.measure(case)["gradient_error"] < 2e-3


def test_the_reference_sees_a_fault_in_the_interpolation(monkeypatch):
    right = Stencils.of
    monkeypatch.setattr(Stencils, "of", lambda taps, dt, steps: right(taps, 1.1 * dt, steps))
    assert not verify(by_a_matrix(A, TAU), twt.Grid(4.0, 41), select="error_budget").passed


def test_a_box_behind_a_delay():
    system = by_a_wire(A, TAU, module=BOX)
    report, y = verify(system), output(twt.solve(system, GRID))
    true = np.linalg.norm(y - EXACT) / np.linalg.norm(EXACT - EXACT.mean())
    assert report.passed
    assert error_in(report) == pytest.approx(true, rel=0.3)
    assert not verify(system, tolerance=true / 2).passed

    def late(ts, x, us, params):
        return trapezia(ts, x, np.vstack([us[:1], us[:-1]]), params)

    box = twt.BlackBox(late, "linear", inputs=["u"], outputs=["y"])
    assert verify(by_a_wire(A, TAU, module=box)).causes[0] == "delay"


def test_the_jump_from_before_is_not_blamed_on_the_box():
    system = by_a_wire(A, TAU, 0.2, BOX)
    assert finding(verify(system, tolerance=1e-3), "order").status != "fail"
    assert verify(system, twt.Grid(4.0, 20), adaptive=True).passed


@pytest.mark.slow
def test_a_surrogate_is_trained_and_composed_with_delays():
    plain, grid = twt.systems.van_der_pol(6), twt.Grid(3.0, 150)
    W = 1.5 * (np.roll(np.eye(6), 1, 0) - np.eye(6))
    delays = np.roll(np.diag(np.linspace(0.1, 0.9, 6)), 1, 0)
    system = dataclasses.replace(plain, coupling=twt.Linear(W, delays=delays))
    surrogate = twt.learn.train(system, grid, twt.learn.Recipe(steps=1500), progress=False)
    expected = twt.integrate(system, grid, substeps=4).ys
    undelayed = twt.integrate(dataclasses.replace(plain, coupling=twt.Linear(W)), grid).ys
    found = twt.solve(system, grid, surrogate).ys
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(undelayed - expected)
    report = verify(system, grid, surrogate)
    assert report.passed, str(report)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The guide")
def test_a_guided_solve_with_delays_gives_the_boxes_answer():
    box = twt.BlackBox(lag, "linear", inputs=["u"], outputs=["y"])
    W = [[0, -1.5, 0], [0, 0, 1], [1, 0, 0]]
    system = twt.System(box, [1.0, -0.5, 0.2], None, twt.Linear(W, delays=TAU))
    guide = twt.learn.train(system, GRID, twt.learn.Recipe(runs=60, steps=400), progress=False)
    guided, plain = twt.solve(system, GRID, guide=guide), twt.solve(system, GRID)
    assert abs(guided.ys - plain.ys).max() < 1e-4
