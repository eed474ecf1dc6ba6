"""Over 24 orders of magnitude in state and in time, no wrong solve passes, and right ones do.

`HYPOTHESIS_PROFILE=thorough` draws 100 systems in place of 4.
"""

import hypothesis
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st
from oracles import error

import twt
import twt_verify
from faults import root

STEPS, PERIODS, TOLERANCE = 100, 4.0, 0.005
SCHEMES = {
    "default": {"operator": twt.RK4()},
    "Newton": {"operator": twt.RK4(), "solver": twt.Newton()},
    "stiff": {"operator": twt.RK4("end"), "solver": twt.Newton()},
}


def unit_field(np, x, v, u, damping):
    """A Duffing oscillator, coupled through its velocity."""
    return np.stack([v, -x - x**3 - damping * v + u])


def field(t, x, u, p):
    speed = p["length"] / p["time"]
    rates = unit_field(
        jnp, x[0] / p["length"], x[1] / speed, u[0] * p["time"] / speed, p["damping"]
    )
    return rates * jnp.stack([speed, speed / p["time"]])


# Each case compiles programs of its own, so the seeded profile draws few.
CASES = 100 if hypothesis.settings().max_examples >= 100 else 4
DYNAMICS = twt.Dynamics(field, lambda t, x, p: x[1:])


@st.composite
def problems(draw):
    """A case, and its outputs by SciPy, which integrates it in units of 1."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    length, time = 10.0 ** rng.uniform(-12, 12, 2)
    strength, damping = 10.0 ** rng.uniform(-1, 4), rng.uniform(-0.3, 1, 3)
    x0, speed = rng.uniform(-1, 1, (3, 2)), length / time

    def coupled(t, z):
        x, v = z.reshape(2, -1)
        return unit_field(np, x, v, strength * (v.mean() - v), damping).ravel()

    ts = np.linspace(0, PERIODS, STEPS + 1)
    z = scipy.integrate.solve_ivp(
        coupled, ts[[0, -1]], x0.T.ravel(), "Radau", ts, rtol=1e-8, atol=1e-10
    ).y
    params = {"length": length, "time": time, "damping": damping}
    system = twt.System(DYNAMICS, x0 * [length, speed], params, twt.Diffusive(strength / time))
    options = SCHEMES[rng.choice(list(SCHEMES))]
    case = twt_verify.Case(system, twt.Grid(PERIODS * time, STEPS), tolerance=TOLERANCE, **options)
    return case, speed * z[3:, :, None]


@pytest.mark.slow
def test_a_solve_is_right_or_fails_or_does_not_pass(make_room):
    tally = {"failed": 0, "wrong": 0, "near": 0, "right": 0, "passed": 0}

    @hypothesis.settings(max_examples=CASES, phases=["generate"])
    @given(problems())
    def holds(problem):
        make_room()
        case, expected = problem
        found = twt.solve(
            case.system, case.grid, case.operator, solver=case.solver, throw=False, history=True
        )
        if not found.successful:
            tally["failed"] += 1
        elif (miss := error(found.ys, expected)) > 0.01:
            tally["wrong"] += 1
            assert root(case) is not None
        elif miss < TOLERANCE / 2:
            tally["right"] += 1
            report = twt_verify.verify(case)
            tally["passed"] += report.passed
            if not report.passed:
                print(report)
        else:
            tally["near"] += 1

    holds()
    print(tally)
    assert tally["passed"] >= 0.95 * tally["right"] > 0
