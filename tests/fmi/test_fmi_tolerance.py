"""Three holds in a step, and FMUs in a solve to a tolerance."""

import c_fmus
import numpy as np
import pytest
from c_fmus import error_of_masses, two_masses

import twt
import twt_verify

pytestmark = c_fmus.needs_a_compiler
GRID = twt.Grid(1.0, 50)


def test_three_holds_are_of_fourth_order(version):
    system = two_masses(c_fmus.mass(version=version), convention="cubic")
    solver = twt.Anderson(rtol=1e-11)
    coarse, fine = (
        error_of_masses(twt.solve(system, twt.Grid(1.0, n), solver=solver)) for n in (200, 400)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_held_values_stay_within_the_range_of_an_input():
    """Beside a kink, the middle of three holds would overshoot."""
    path = c_fmus.build("if (u < y) y = u", attributes={"u": {"min": 0.0}})
    fmu = twt.fmi.FMU(path, convention="cubic")
    system = twt.connect({"m": fmu}, {"m.u": lambda t: max(0.0, t - 0.5)})
    assert twt.solve(system, GRID)["m.y"].min() == 0


def test_an_fmu_with_one_step_size_takes_two_holds():
    path = c_fmus.mass(flags={"canHandleVariableCommunicationStepSize": False})
    found = [twt.solve(two_masses(path, convention=c), GRID)["a.y"] for c in ("cubic", "nearest")]
    np.testing.assert_allclose(*found, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("step", ["y += h * (u - y)", "y += h * sin(u - y)"], ids=["affine", "not"])
def test_three_holds_raise_no_alarm(step):
    parts = f"for (int n = 0; n < 1000; n++) {{ {step.replace('h *', 'h / 1000 *')}; }}"
    fmu = twt.fmi.FMU(c_fmus.build(parts), convention="cubic")
    system = twt.connect({"m": fmu}, {"m.u": lambda t: 2 * np.sin(3 * t)})
    report = twt_verify.verify(twt_verify.Case(system, twt.Grid(5.0, 100), tolerance=0.01))
    assert report.passed, report


@pytest.mark.slow
def test_three_holds_pass_on_two_masses():
    case = twt_verify.Case(two_masses(c_fmus.mass(), convention="cubic"), GRID, tolerance=1e-3)
    assert (report := twt_verify.verify(case)).passed, report


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 1e-7),
        ({"rollback": False}, 1e-2),
        ({"flags": {"canHandleVariableCommunicationStepSize": False}}, 1e-3),
    ],
    ids=["rollback", "forks", "one step size"],
)
def test_two_masses_meet_a_tolerance(options, tolerance):
    solution = twt.solve(two_masses(c_fmus.mass(**options)), GRID, tolerance=tolerance)
    assert error_of_masses(solution) <= tolerance
    assert solution.work["a"]["steps"] < 5000 or "flags" in options


def test_first_passes_that_are_wholly_wrong_are_no_reason_to_give_up():
    solution = twt.solve(two_masses(c_fmus.mass()), twt.Grid(20.3, 20), tolerance=1e-3)
    assert error_of_masses(solution) <= 1e-3


def test_an_fmu_takes_its_whole_steps_off_the_grid():
    system = two_masses(c_fmus.mass("if (fabs(h - 7e-5) > 1e-9) return 3; SWING(h)"), step=7e-5)
    assert error_of_masses(twt.solve(system, GRID, tolerance=1e-3)) <= 1e-3


def test_feedthrough_shows_a_jump_at_its_sample():
    fmu = twt.fmi.FMU(c_fmus.build("", output="y = 2 * u", feedthrough=True))
    system = twt.connect({"m": fmu}, {"m.u": twt.Signal([0, 0.5, 1], [0, 1, 1], hold=True)})
    assert twt.solve(system, twt.Grid(1.0, 4), tolerance=1e-3)["m.y"].tolist() == [0, 0, 2, 2, 2]


def test_the_kink_of_an_inner_event_is_resolved():
    """A tank fills at a unit rate, and overflows at 0.37. The next FMU integrates its level."""
    tank, total = c_fmus.build("y = fmin(y + h * u, 0.37)"), c_fmus.build("y += h * u")
    modules = {"tank": twt.fmi.FMU(tank), "total": twt.fmi.FMU(total)}
    system = twt.connect(modules, {"tank.u": 1.0, "total.u": "tank.y"})
    solution = twt.solve(system, GRID, tolerance=1e-6)
    level = np.minimum(solution.ts, 0.37)
    np.testing.assert_allclose(solution["tank.y"], level, atol=3e-7)
    np.testing.assert_allclose(solution["total.y"], level * (solution.ts - level / 2), atol=1e-7)
    assert solution.work["total"]["steps"] < 5000
