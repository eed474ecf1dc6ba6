"""Chaos is inconclusive, and a case's own quantities can be judged in place of trajectories."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import twt
from twt_verify import Case, verify
from waveform_boxes import integral_of, integrator

X0 = [-5.0, -7.0, 20.0]


def lorenz(x, u):
    return 10 * (x[1] - x[0]) + u, x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]


def lorenz_box(ts, x, us, params):
    """RK4, with a straight line through the samples of its input."""
    xs, h = [np.asarray(x)], ts[1] - ts[0]
    for u, v in zip(us[:-1, 0].tolist(), us[1:, 0].tolist(), strict=True):
        a = np.array(lorenz(xs[-1], u))
        b = np.array(lorenz(xs[-1] + h / 2 * a, (u + v) / 2))
        c = np.array(lorenz(xs[-1] + h / 2 * b, (u + v) / 2))
        xs.append(xs[-1] + h / 6 * (a + 2 * b + 2 * c + lorenz(xs[-1] + h * c, v)))
    return np.array(xs)[:, 2:], xs[-1]


def chaotic(as_box):
    ports = {"inputs": ["u"], "outputs": ["z"]}
    module = twt.Dynamics(
        lambda t, x, u, p: jnp.stack(lorenz(x, u[0])), lambda t, x, p: x[2:], **ports
    )
    module = twt.BlackBox(lorenz_box, "linear", **ports) if as_box else module
    return twt.connect(
        {"m": module}, {"m.u": twt.Signal([0, 100], [0, 10])}, x0={"m": np.array(X0)}
    )


def judged(system, grid, tolerance=0.01, **options):
    return verify(Case(system, grid, tolerance=tolerance, **options), select="error_budget")


@pytest.mark.slow
@pytest.mark.parametrize("as_box", [False, True])
def test_chaos_is_inconclusive_and_holds_up_to_the_time_that_is_given(as_box):
    system, grid = chaotic(as_box), twt.Grid(30.0, 1500 if as_box else 3000)
    report = judged(system, grid)
    assert report.verdict == "inconclusive" and "quantities=" in str(report), report
    time = float(re.search(r"up to t = ([\d.]+\d)", str(report))[1])
    solution = twt.solve(system, grid)
    ts, z = np.asarray(solution.ts), np.asarray(solution["m.z"])
    exact = solve_ivp(
        lambda t, x: lorenz(x, t / 10), (0, 30), X0, "DOP853", ts, rtol=1e-12, atol=1e-12
    ).y[2]
    scale = exact.std() if as_box else np.sqrt(np.mean(exact**2))
    until, beyond = (np.sqrt(np.mean((z - exact)[ts <= t] ** 2)) / scale for t in (time, time + 2))
    assert until < 0.012 and beyond > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("as_box", [False, True])
def test_a_statistic_of_a_chaotic_system_passes(as_box):
    def mean(solution):
        return {"mean": solution["m.z"].mean()}

    report = judged(chaotic(as_box), twt.Grid(40.0, 2000), 0.05, quantities=mean)
    assert report.passed and "'mean'" in report.findings[0].message, report


@pytest.mark.slow
def test_a_value_that_chance_decides_does_not_pass():
    def last(solution):
        return {"last": solution["m.z"][-1]}

    assert not judged(chaotic(False), twt.Grid(40.0, 2000), 0.05, quantities=last).passed


COARSE = twt.Grid(2.0, 20)
RAMP = twt.Dynamics(lambda t, x, u, p: u, inputs=["u"], outputs=["y"])


@pytest.mark.parametrize(
    ("system", "operator"),
    [
        (integral_of(lambda t: t, integrator("start")), None),
        (
            twt.connect({"m": RAMP}, {"m.u": twt.Signal([0, 2], [0, 2])}, x0={"m": [0.0]}),
            twt.RK4("start"),
        ),
    ],
    ids=["box", "equation"],
)
class TestHeldRamp:
    """Its integral ends at 2, and at 1.9 from held samples."""

    def error(self, system, operator, quantities):
        (finding,) = judged(system, COARSE, operator=operator, quantities=quantities).findings
        return finding

    def test_the_worst_quantity_is_named(self, system, operator):
        found = self.error(system, operator, lambda s: {"one": 1.0, "end": s["m.y"][-1]})
        assert found.status == "fail" and "'end'" in found.message
        assert found.value == pytest.approx(0.05, rel=0.01)

    @pytest.mark.slow
    def test_trajectories_are_not_judged(self, system, operator):
        case = Case(
            system,
            COARSE,
            operator=operator,
            tolerance=1e-3,
            quantities=lambda s: {"first": s["m.y"][0]},
        )
        assert verify(case, select="order or forcing or error_budget").passed

    def test_another_number_of_events_fails(self, system, operator):
        found = self.error(system, operator, lambda s: {"times": s.ts[s["m.y"] > 1.95]})
        assert found.status == "fail" and "has 0 values, and should have 1" in found.message

    def test_a_final_state(self, system, operator):
        found = self.error(system, operator, lambda s: {"state": s.x1["m"]})
        assert found.status == "fail" and 0.035 < found.value < 0.051

    def test_what_is_no_dict(self, system, operator):
        found = self.error(system, operator, lambda s: s["m.y"][-1])
        assert found.status == "fail" and "must return a dict" in found.message


def test_a_final_state_that_the_reference_lacks_does_not_pass():
    system = integral_of(lambda t: t, integrator("start", step=0.1))
    report = judged(system, COARSE, quantities=lambda s: {"state": s.x1["m"]})
    assert report.verdict == "inconclusive" and "no final states" in str(report)
