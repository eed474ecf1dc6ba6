"""FMUs from OpenModelica, solved to a tolerance."""

import numpy as np
import pytest
from c_fmus import error_of_masses, two_masses
from scipy.integrate import solve_ivp

import twt
from benchmarks.tolerances import error_of
from twt.fmi import FMU


def heated_exactly(ts):
    found, t, x, on = np.zeros((3, len(ts))), 0.0, [291.0, 0.0], 1

    def field(t, x):
        return [(x[1] - 90 * (x[0] - 277 + 5 * np.cos(t / 13751))) / 5e5, (3200 * on - x[1]) / 300]

    def switches(t, x):
        return x[0] - (294.5 if on else 292.5)

    switches.terminal = True
    while t < ts[-1]:
        part = solve_ivp(
            field, (t, ts[-1]), x, "DOP853", None, True, switches, rtol=1e-13, atol=1e-9
        )
        inside = (t <= ts) & (ts <= part.t[-1])
        found[:2, inside], found[2, inside] = part.sol(ts[inside]), on
        t, x, on = part.t[-1], part.y[:, -1], 1 - on
    return dict(zip(("house.y", "heater.y", "heater.on"), found, strict=True))


@pytest.mark.parametrize(("end", "samples", "tolerance"), [(7200.0, 24, 1e-2), (5000.0, 10, 5e-3)])
def test_a_heated_house(export, end, samples, tolerance):
    """CVODE ignores the tolerance, so only short steps lower its own error."""
    modules = {"house": FMU(export("House")), "heater": FMU(export("Heater"))}
    system = twt.connect(modules, {"house.u": "heater.y", "heater.u": "house.y"})
    solution = twt.solve(system, twt.Grid(end, samples), tolerance=tolerance)
    print(error := error_of(solution, heated_exactly), solution.error, solution.work)
    assert error <= tolerance


def test_the_own_error_of_cvode_is_not_passed_off_as_less(export):
    """It is 0.04% to 0.2% on every grid."""
    system, grid = two_masses(export("Mass")), twt.Grid(1.0, 50)
    assert error_of_masses(twt.solve(system, grid, tolerance=3e-3)) <= 3e-3
    tight = twt.solve(system, grid, tolerance=1e-4, throw=False)
    assert not tight.successful or error_of_masses(tight) <= 2e-4
