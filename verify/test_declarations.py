"""Verdicts on modules with a step of their own or a discrete output, and where the advice leads."""

import re
import warnings

import c_fmus
import numpy as np
import pytest
from c_fmus import error_of_masses, mass, two_masses

import twt
from benchmarks.switching import lag, sampled_loop, thermostat, thermostat_exactly
from faults import root
from faults.declarations import DECLARATION_FAULTS, masses, stale_mass, ticking_mass
from twt_verify import Case, verify

pytestmark = c_fmus.needs_a_compiler


def budget(report):
    return next(each for each in report.findings if each.name == "error_budget")


def advised_grid(report):
    end, steps = re.search(r"twt\.Grid\(([\d.]+), (\d+)\)", repr(report)).groups()
    return twt.Grid(float(end), int(steps))


def stepped(step, **options):
    return two_masses(mass(f"SWING({step})", experiment={"stepSize": step}, **options))


@pytest.mark.parametrize("fault", DECLARATION_FAULTS)
def test_a_fault_is_named(fault):
    cause, check, make = DECLARATION_FAULTS[fault]
    with warnings.catch_warnings(action="ignore"):
        finding = root(make())
    assert (finding.cause, finding.name) == (cause, check), finding


@pytest.mark.slow
@pytest.mark.parametrize("steps", [50, 100, 125, 250, 500, 1000], ids=lambda n: f"{n} steps")
def test_coarser_exchanges_give_the_true_error(steps):
    system, grid = stepped(0.002), twt.Grid(1.0, steps)
    true = error_of_masses(twt.solve(system, grid))
    report = verify(Case(system, grid, tolerance=2 * true))
    assert report.passed, report
    assert 0.9 * true < budget(report).value < 1.5 * true


@pytest.mark.parametrize(
    ("system", "steps"),
    [
        (lambda: masses(ticking_mass(0.002, lambda a, b: a), "start", step=0.002), 500),
        (lambda: masses(ticking_mass(0.002, lambda a, b: a), "start", step=0.002), 100),
        (lambda: masses(ticking_mass(0.005), step=0.005), 200),
        (lambda: masses(ticking_mass(0.005), step=0.005), 600),
        (lambda: two_masses(stale_mass(0.002)), 250),
        (lambda: two_masses(stale_mass(0.0005)), 50),
        (lambda: stepped(0.0001), 100),
    ],
)
def test_no_pass_at_a_tolerance_below_the_true_error(system, steps):
    system, grid = system(), twt.Grid(1.0, steps)
    true = error_of_masses(twt.solve(system, grid))
    assert not verify(Case(system, grid, tolerance=0.75 * true)).passed
    report = verify(Case(system, grid, tolerance=3 * true))
    assert report.passed, report


@pytest.mark.slow
@pytest.mark.parametrize("steps", [130, 200, 1000])
def test_the_step_that_the_message_gives_leads_to_a_pass(steps):
    path = mass("for (; (ticks + 1) * 0.005 <= t + h + 1e-9; ticks++) SWING(0.005)")
    grid = twt.Grid(1.0, steps)
    report = verify(Case(two_masses(path), grid, tolerance=0.01))
    assert report.causes[0] == "declaration" and "Pass step=0.005" in repr(report)
    grid = grid if steps >= 200 else advised_grid(report)
    system = two_masses(path, step=0.005)
    assert verify(Case(system, grid, tolerance=0.01)).passed
    assert error_of_masses(twt.solve(system, grid)) < 0.01


def test_an_undeclared_step_that_the_horizon_holds_only_twice():
    path = c_fmus.build(
        "for (; (k + 1) * 0.4 <= t + h + 1e-9; k++) y += 0.4 * u", hidden={"k": 0.0}
    )
    system = twt.connect({"m": twt.fmi.FMU(path)}, {"m.u": np.exp})
    assert "Pass step=0.4," in repr(verify(Case(system, twt.Grid(1.0, 100))))


def test_an_undeclared_step_that_does_no_harm_passes():
    path = mass("for (; (ticks + 1) * 0.001 <= t + h + 1e-9; ticks++) SWING(0.001)")
    report = verify(Case(two_masses(path), twt.Grid(1.0, 100), tolerance=0.01))
    assert report.passed, report
    assert "step=0.001" in next(f.message for f in report.findings if f.name == "internal_step")


def test_the_advised_grid_fits_the_step_and_meets_the_tolerance():
    system = stepped(0.001)
    grid = advised_grid(verify(Case(system, twt.Grid(1.0, 50), tolerance=0.002)))
    assert error_of_masses(twt.solve(system, grid)) < 0.002
    assert verify(Case(system, grid, tolerance=0.002)).passed


def test_two_holds_are_advised_where_one_makes_an_output_late():
    lag = c_fmus.build("y = u + (y - u) * exp(-h)", outputs={"y": 1.0})
    gain = c_fmus.build("y = -3 * u", initialise="y = -3 * u", feedthrough=True)
    modules = {"lag": twt.fmi.FMU(lag), "gain": twt.fmi.FMU(gain, step=0.01)}
    system = twt.connect(modules, {"lag.u": "gain.y", "gain.u": "lag.y"})
    grid = advised_grid(verify(Case(system, twt.Grid(1.0, 100), tolerance=0.005)))
    solution = twt.solve(system, grid)
    assert solution["gain.y"] == pytest.approx(-3 * np.exp(-4 * solution.ts), rel=0.005)


def test_the_advised_own_step_meets_the_tolerance():
    report = verify(Case(two_masses(stale_mass(0.002)), twt.Grid(1.0, 250), tolerance=0.01))
    step = float(re.search(r"would have to be about ([\d.e-]+\d)", repr(report))[1])
    grid = twt.Grid(2 * step * (steps := round(0.5 / step)), steps)
    assert error_of_masses(twt.solve(two_masses(stale_mass(step)), grid)) < 0.01


def test_a_grid_too_short_for_coarser_exchanges_is_inconclusive():
    report = verify(Case(stepped(0.01), twt.Grid(0.08, 8)))
    assert report.verdict == "inconclusive" and "end at t = 0.12 or later" in repr(report)
    assert verify(Case(stepped(0.01), twt.Grid(0.12, 12))).passed


@pytest.mark.parametrize("steps", [12, 60])
def test_a_sampled_controllers_step_is_part_of_the_model(steps):
    report = verify(Case(sampled_loop(0.25)[0], twt.Grid(3.0, steps), tolerance=1e-3))
    assert report.passed, report


@pytest.mark.parametrize(("plant_step", "steps"), [(0.25, 12), (0.05, 12), (0.05, 60), (0.05, 240)])
def test_a_sampled_controller_on_a_plant_with_whole_steps(plant_step, steps):
    (system, exactly), grid = sampled_loop(0.25, plant_step), twt.Grid(3.0, steps)
    solution = twt.solve(system, grid)
    assert solution["plant.y"] == pytest.approx(exactly(solution.ts), abs=1e-3)
    report = verify(Case(system, grid, tolerance=0.02))
    assert report.passed, report


@pytest.mark.parametrize("steps", range(20, 60, 2))
def test_switches_that_coarser_exchanges_place_alike_are_no_evidence(steps):
    system, grid = thermostat(step=0.6 / steps), twt.Grid(0.6, steps)
    assert not verify(Case(system, grid, tolerance=0.002)).passed


def _driven_lag(source, **declared):
    plant = twt.BlackBox(lag("linear"), "linear", inputs=["u"], outputs=["y"], **declared)
    if not isinstance(source, twt.BlackBox):
        return twt.connect({"plant": plant}, {"plant.u": source}, {"plant": 0.0})
    return twt.connect({"plant": plant, "pwm": source}, {"plant.u": "pwm.y"}, {"plant": 0.0})


@pytest.mark.parametrize("steps", [10, 40])
def test_a_fast_output_that_every_grid_aliases_does_not_pass(steps):
    def pulses(ts, x0, us, params):
        return 1.0 * (np.round(ts / 0.01) % 4 == 0)[:, None], None

    pwm = twt.BlackBox(pulses, "start", inputs=0, outputs=["y"], step=0.01, discrete=["y"])
    report = verify(Case(_driven_lag(pwm), twt.Grid(1.6, steps)))
    assert not report.passed and "'y' of module 'pwm' lies between the samples" in repr(report)
    grid = advised_grid(report)
    mean = -np.expm1(-1.6) / 4
    assert twt.solve(_driven_lag(pwm), grid)["plant.y"][-1] == pytest.approx(mean, rel=0.03)
    assert verify(Case(_driven_lag(pwm), grid)).passed


@pytest.mark.parametrize(
    "source", [lambda t: np.cos(20 * np.pi * t), lambda t: t / 9 + 5.0 * (1.02 < t < 1.08)]
)
def test_an_input_that_a_slow_module_misses_does_not_pass(source):
    report = verify(Case(_driven_lag(source, step=0.1), twt.Grid(2.0, 200)))
    assert not report.passed and "'plant' sees its input 'u' only at its own" in repr(report)


def test_the_advised_steps_place_a_thermostats_switches():
    def error(steps):
        solution = twt.solve(thermostat(), twt.Grid(1.0, steps))
        exact = np.where(np.searchsorted(thermostat_exactly(1.0), solution.ts) % 2, 0.3, 2.7)
        return np.linalg.norm(solution["switch.heat"] - exact) / np.linalg.norm(
            exact - exact.mean()
        )

    report = verify(Case(thermostat(), twt.Grid(1.0, 50), tolerance=0.15))
    assert report.causes == ["resolution"], report
    steps = int(re.search(r"about ([\d,]+) steps", repr(report))[1].replace(",", ""))
    assert error(steps) < 0.15 < error(50)
