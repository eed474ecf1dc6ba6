"""Honest operators raise no alarm, on random systems and on hard ones."""

import dataclasses

import diffrax
import hypothesis
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import specimens
import twt
import twt_verify
from faults import operator, stepping
from specimens import SPECIMENS
from twt_verify import Case, strategies
from twt_verify._evidence.context import CheckContext
from twt_verify._runner.findings import run

HEUN = operator(
    lambda *a: stepping(lambda f, x, h: x + h / 2 * (f(0, x) + f(1, x + h * f(0, x))), *a), "linear"
)
EULER = operator(lambda *a: stepping(lambda f, x, h: x + h * f(0, x), *a), "start")


def usual(name, operator):
    # First-order schemes are honest, and on these grids tens of percent off.
    return Case(SPECIMENS[name].build(), SPECIMENS[name].grid, operator=operator, tolerance=1.0)


def assert_no_alarm(case):
    report = twt_verify.verify(case)
    assert report.passed, report
    return {finding.name: finding for finding in report.findings}


@pytest.mark.slow
@pytest.mark.parametrize(
    "cases",
    [
        strategies.cases(usual("oscillating", twt.RK4("start")), couplings=strategies.graphs(3)),
        pytest.param(strategies.cases(usual("spiking", twt.RK4())), marks=pytest.mark.slow),
        pytest.param(
            strategies.cases(usual("forced", HEUN), couplings=strategies.graphs(3)),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            strategies.cases(usual("two_types", {"heater": EULER, "mass": twt.RK4("end")})),
            marks=pytest.mark.slow,
        ),
    ],
    ids=list(SPECIMENS),
)
def test_random_systems(cases):
    @hypothesis.settings(max_examples=hypothesis.settings().max_examples // 4, phases=["generate"])
    @given(cases)
    def holds(case):
        assert_no_alarm(case)

    holds()


def _lorenz(t, x, u, p):
    return jnp.stack(
        [10 * (x[1] - x[0]) + u[0], x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
    )


@pytest.mark.slow
def test_chaotic():
    x0 = [[-8.0, 7.0, 27.0], [1.0, 5.0, 20.0]]
    system = twt.System(twt.Dynamics(_lorenz, specimens.first), x0, None, twt.Diffusive(0.5))
    report = twt_verify.verify(Case(system, twt.Grid(30.0, 3000)))
    found = {finding.name: finding for finding in report.findings}
    assert report.verdict == "inconclusive" and "chaotic" in str(report), report
    assert found["finite_differences"].status == "pass"


@pytest.mark.slow
def test_at_rest():
    system = dataclasses.replace(
        specimens.oscillating(), x0=np.zeros((3, 2)), coupling=twt.Linear(specimens.RING)
    )
    found = assert_no_alarm(
        dataclasses.replace(usual("oscillating", twt.RK4("start")), system=system)
    )
    assert found["convention"].status == found["field"].status == "pass"


def _badly_scaled(t, x, u, p):
    """An oscillator in nanometres and nanoseconds, whose momentum is in yet other units."""
    return jnp.stack([1e-6 * x[1], 1e9 * (-1e15 * p["k"] * x[0] - 0.1 * x[1]) + u[0]])


@pytest.mark.slow
def test_badly_scaled():
    dynamics, x0 = twt.Dynamics(_badly_scaled, specimens.first), [[1e-9, 0.0], [0.0, 1e6]]
    system = twt.System(dynamics, x0, {"k": [1.0, 1.4]}, twt.Diffusive(5e23))
    found = assert_no_alarm(Case(system, twt.Grid(5e-9, 100)))
    assert found["order"].value == pytest.approx(4, abs=0.2)


def _stiff(t, x, u, p):
    return jnp.stack([-x[1] + u[0], 1e4 * (jnp.sin(x[0]) - x[1])])


@pytest.mark.slow
def test_stiff():
    system = twt.System(
        twt.Dynamics(_stiff, specimens.first), [[1.0, 0.0], [-0.5, 0.3]], None, twt.Diffusive(1.0)
    )
    case = Case(
        system, twt.Grid(2.0, 20), operator=twt.Diffrax(diffrax.Kvaerno5(), convention="linear")
    )
    context = CheckContext(case, seed=0)
    # The gradient of an implicit diffrax solver takes minutes to compile.
    values = [check for check in twt_verify.checks() if "derivative" not in check.causes]
    found = {check.name: run(context, check) for check in values}
    assert [each for each in found.values() if each.status == "fail"] == []
    assert found["field"].status == found["error_budget"].status == "pass"


@pytest.mark.slow
def test_float32():
    system = specimens.forced()
    system = dataclasses.replace(system, x0=system.x0.astype("float32"))
    assert assert_no_alarm(Case(system, twt.Grid(3.0, 60)))["field"].status == "pass"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("convention", "order"), {"start": 1, "end": 1, "linear": 2, "cubic": 4}.items()
)
@pytest.mark.parametrize("name", ["oscillating", "spiking"])
def test_measured_order(name, convention, order):
    (check,) = (check for check in twt_verify.checks() if check.name == "order")
    assert run(
        CheckContext(usual(name, twt.RK4(convention)), seed=0), check
    ).value == pytest.approx(order, abs=0.2)


def test_an_input_that_is_small_only_in_its_units():
    """A force in units where it is 1e-12 of the speed is no round-off, and gets no ramp."""
    dynamics = twt.Dynamics(lambda t, x, u, p: u - 1e-12 * x**3)
    system = twt.System(dynamics, [[1.0], [0.2]], None, twt.Diffusive(1e-12))
    (check,) = (check for check in twt_verify.checks() if check.name == "finite")
    assert run(CheckContext(Case(system, twt.Grid(2e12, 40)), seed=0), check).status == "pass"
