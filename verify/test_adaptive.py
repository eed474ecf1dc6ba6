"""`Case(adaptive=True)`: a solve to a tolerance, checked by other means than its controller's."""

import dataclasses

import numpy as np
import pytest

import twt
import twt_verify
from benchmarks import rates, tolerances
from benchmarks.switching import lag, sampled_loop, thermostat
from twt._cosim.adaptive import global_error

PORTS = {"inputs": ["u"], "outputs": ["y"]}
GRID = twt.Grid(2.0, 10)


def case(system, grid=GRID, tolerance=1e-3, **options):
    return twt_verify.Case(system, grid, tolerance=tolerance, adaptive=True, **options)


def budget(report):
    return next(each for each in report.findings if each.name == "error_budget")


def driven(run):
    plant = twt.BlackBox(run, "linear", **PORTS)
    return twt.connect({"plant": plant}, {"plant.u": np.sin}, {"plant": 0.0})


@pytest.mark.parametrize("seed", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 1, 2))])
def test_a_right_solve_passes_with_its_true_error(seed):
    system, grid, exactly = tolerances.problem(seed)
    report = twt_verify.verify(case(system, grid))
    assert report.passed, report
    true = tolerances.error_of(twt.solve(system, grid, tolerance=1e-3), exactly)
    assert budget(report).value == pytest.approx(true, rel=0.3, abs=1e-4)


@pytest.mark.slow
def test_equations_are_compared_with_diffrax():
    report = twt_verify.verify(case(twt.systems.van_der_pol(), twt.Grid(10.0, 20)))
    assert report.passed, report
    assert "diffrax" in budget(report).message


@pytest.mark.slow
def test_the_house_passes():
    report = twt_verify.verify(case(rates.house(), twt.Grid(rates.DAY / 8, 36)))
    assert report.passed, report


def test_a_controller_that_stops_too_early_fails(monkeypatch):
    monkeypatch.setattr(global_error, "_SAFETY", 1e-4)
    report = twt_verify.verify(case(driven(lag("linear")), tolerance=1e-6), select="error_budget")
    assert not report.passed


def test_a_pulse_inside_a_module_that_the_steps_jump_over_fails():
    def run(ts, x0, us, params):
        return us + (abs(ts - 1.3) < 1e-3)[:, None], None

    system = twt.connect(
        {"m": twt.BlackBox(run, "linear", **PORTS, feedthrough=True)}, {"m.u": np.sin}
    )
    report = twt_verify.verify(case(system, twt.Grid(2.0, 2000), 0.01), select="error_budget")
    assert report.causes == ["resolution"]


def test_a_faulty_module_is_named():
    forgetful = driven(lambda ts, x0, us, params: lag("linear")(ts, 0.0, us, params))
    assert twt_verify.verify(case(forgetful, tolerance=0.05)).causes[0] == "handover"


def test_steps_that_no_even_grid_fits_leave_it_inconclusive():
    report = twt_verify.verify(case(sampled_loop(0.1 * 2**0.5)[0]))
    assert report.verdict == "inconclusive"
    assert "Too few even grids" in str(report)


def test_it_can_be_measured():
    adaptive = case(thermostat())
    figures = twt_verify.measure(adaptive)
    assert (
        figures["error"]
        < 1e-3
        < twt_verify.measure(dataclasses.replace(adaptive, adaptive=False)).get("error", 1)
    )
    assert (
        figures["runs"] == twt.solve(adaptive.system, adaptive.grid, tolerance=1e-3).stats["runs"]
    )


def test_options_that_twt_chooses_are_refused():
    with pytest.raises(ValueError, match="Leave out `window`"):
        case(thermostat(), window=5)


def ticking_inside(slack):
    """As many an FMU: it declares no step, and acts in the step that starts at its tick."""

    def controller(ts, state, us, params):
        (ticks, y), ys = state, [state[1]]
        for end, u in zip(ts[1:], us[:-1, 0], strict=True):
            if 0.2 * ticks < end - slack:
                ticks, y = ticks + 1, 2 * (1 - u)
            ys.append(y)
        return np.array(ys)[:, None], (ticks, y)

    def plant(ts, x, us, params):
        xs = [
            x := u + (x - u) * np.exp(-h)
            for h, u in zip(np.diff(ts, prepend=ts[0]), [0, *us[:-1, 0]], strict=True)
        ]
        return np.array(xs)[:, None], x

    modules = {
        "c": twt.BlackBox(controller, "start", **PORTS, discrete=["y"]),
        "p": twt.BlackBox(plant, "start", **PORTS),
    }
    return twt.connect(modules, {"c.u": "p.y", "p.u": "c.y"}, {"c": (0, 0.0), "p": 0.0})


@pytest.mark.parametrize("slack", [1e-12, 1e-9, 1e-7])
def test_a_sample_on_a_tick_shows_the_value_after_it(slack):
    grid, pole = twt.Grid(1.1, 11), 3 * np.exp(-0.2) - 2
    exact = (2 / 3 + 4 / 3 * pole ** np.arange(6)).repeat(2)
    solution = twt.solve(ticking_inside(slack), grid, tolerance=1e-5)
    np.testing.assert_allclose(solution["c.y"], exact, atol=1e-4)


def test_even_grids_that_show_the_value_before_a_tick_confirm_it():
    report = twt_verify.verify(case(ticking_inside(1e-9), twt.Grid(1.1, 11)))
    assert report.passed, report
