"""A pass covers every output of a black box's system, over the whole horizon."""

import re

import c_fmus
import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

import twt
from benchmarks import drawn
from twt_verify import Case, verify
from twt_verify._cli import main
from twt_verify._evidence.boxes import refinement
from waveform_boxes import error_of, integral_of, integrator, source

FAST, MAINS = 2 * np.pi * 19.7, 2 * np.pi * 100


def pulses(t):
    return 1.0 * ((t / 0.1 + 1e-9) % 1 < 0.8)


def budget(report):
    return next(each for each in report.findings if each.name == "error_budget")


@pytest.mark.parametrize(
    ("system", "steps", "exact", "named"),
    [
        (
            integral_of(
                lambda t: np.sin(FAST * t), integrator(gain=1e-3), big=source(lambda t: 2e7 + 0 * t)
            ),
            100,
            lambda t: 1e-3 * (1 - np.cos(FAST * t)) / FAST,
            "The grid is too coarse",
        ),
        (
            integral_of(lambda t: 1 + np.cos(MAINS * t)),
            250,
            lambda t: t + np.sin(MAINS * t) / MAINS,
            "The grid is too coarse",
        ),
        (
            integral_of(pulses, integrator("start")),
            100,
            lambda t: 0.8 * t,
            "'source.y' jumps between samples",
        ),
    ],
    ids=["beside a large constant", "mains power", "pulse widths"],
)
def test_what_every_halved_grid_misses_alike(system, steps, exact, named):
    grid = twt.Grid(10.0, steps)
    report = verify(Case(system, grid, tolerance=0.01))
    assert error_of(twt.solve(system, grid), exact) > 0.05
    assert report.verdict == "failed" and named in str(report), report
    assert "nan" not in str(report).lower().split()


@pytest.mark.parametrize(
    ("values", "convention"),
    [
        (lambda t: 0 * t, "linear"),
        (lambda t: 3 + 0 * t, "start"),
        (lambda t: 2 * t, "linear"),
        (lambda t: 1.0 * (t > 5 - 1e-9), "start"),
    ],
    ids=["idle", "constant", "exact for a ramp", "exact for a jump on a sample"],
)
def test_a_result_without_an_error_passes(values, convention):
    is_a_jump = convention == "start" and np.ptp(values(np.arange(10.0)))
    modules = {
        "source": source(values, discrete=["y"] * bool(is_a_jump)),
        "m": integrator(convention),
    }
    system = twt.connect(modules, {"m.u": "source.y"}, x0={"m": 0.0})
    report = verify(Case(system, twt.Grid(10.0, 50), tolerance=1e-3))
    assert report.passed and budget(report).value < 1e-9, report


@pytest.mark.parametrize("step", [1e-4, 0.02])
def test_mains_power_into_a_module_with_whole_steps(step):
    system = integral_of(lambda t: 1 + np.cos(MAINS * t), integrator(step=step))
    report = verify(Case(system, twt.Grid(1.0, 25), tolerance=0.01), select="error_budget")
    assert not report.passed and "of module 'source' lies between" in str(report), report


def test_an_output_that_is_only_round_off_passes():
    def run(ts, x, us, params):
        return (np.sin(us) ** 2 + np.cos(us) ** 2 - 1), None

    balance = twt.BlackBox(run, "linear", inputs=["u"], outputs=["y"], feedthrough=True)
    modules = {"m": integrator(), "balance": balance}
    system = twt.connect(modules, {"m.u": np.cos, "balance.u": "m.y"}, x0={"m": 0.0})
    assert verify(Case(system, twt.Grid(5.0, 100), tolerance=0.01)).passed


@pytest.mark.parametrize("in_jax", [False, True])
def test_a_random_source_is_named(in_jax):
    rng = np.random.default_rng(0)
    module = (
        twt.Dynamics(lambda t, x, u, p: u, inputs=["u"], outputs=["y"]) if in_jax else integrator()
    )
    x0 = {"m": [0.0] if in_jax else 0.0}
    system = twt.connect({"m": module}, {"m.u": lambda t: 1 + 0.3 * rng.normal()}, x0=x0)
    report = verify(Case(system, twt.Grid(5.0, 20)), select="repeatable" if in_jax else None)
    assert report.causes[0] == "nondeterminism" and "'m.u' is random" in str(report)
    assert "nan%" not in str(report)


def is_wrongly_passed(seed):
    case = drawn.draw(seed)
    report = verify(Case(case.system, case.grid, tolerance=case.tolerance), select="error_budget")
    return report.passed and case.error > 2 * case.tolerance


@hypothesis.settings(max_examples=25)
@hypothesis.given(st.integers(0, 2**32))
def test_no_pass_of_a_drawn_system_is_wrong(seed):
    assert not is_wrongly_passed(seed)


@pytest.mark.parametrize(
    "seed",
    [4879, 4899, 5749, 3588],
    ids=["switch near a sample", "in the last step", "two lucky grids", "jump before a sample"],
)
def test_a_tolerance_just_under_half_the_error(seed):
    case = drawn.draw(seed)
    hard = Case(case.system, case.grid, tolerance=case.error / 2.02)
    assert not verify(hard, select="error_budget").passed


def test_halved_grids_alone_would_pass_wrong_results(monkeypatch):
    monkeypatch.setattr(refinement, "shared_stride", lambda context: None)
    assert any(is_wrongly_passed(seed) for seed in range(200))


@pytest.mark.slow
def test_500_drawn_systems():
    tally = drawn.verdicts(range(12_000, 12_500))
    assert tally.wrong_passes == 0 and tally.missed_passes <= 0.05 * tally.far_under, tally


@c_fmus.needs_a_compiler
class TestAnFmusOwnTolerance:
    """`y' = u − y`, with an error in proportion to the tolerance that it is given."""

    def report(self, tolerance):
        step = "y += (1 - exp(-h)) * (u * (1 + 50 * m->tolerance) - y);"
        fmu = twt.fmi.FMU(c_fmus.build(step), tolerance=tolerance)
        system, grid = twt.connect({"m": fmu}, {"m.u": 1.0}), twt.Grid(5.0, 50)
        true = error_of(twt.solve(system, grid), lambda t: 1 - np.exp(-t))
        return verify(Case(system, grid, tolerance=0.01)), true

    def test_it_is_in_the_budget(self):
        report, true = self.report(1e-3)
        assert report.causes == ["precision"] and "100 times tighter" in str(report)
        assert budget(report).data["budget"]["inner"] == pytest.approx(true, rel=0.05)

    def test_the_remedy(self):
        report, true = self.report(1e-5)
        assert report.passed and budget(report).value == pytest.approx(true, rel=0.05)


@c_fmus.needs_a_compiler
class TestAnFmuAlone:
    def test_a_discrete_input_is_driven(self, capsys):
        """It forgets its state, which shows only once it is switched on."""
        step = "static double z; z += h * (on - z); y += h * z;"
        assert main(["verify", str(c_fmus.build(step, inputs={"on": False}))]) == 1
        right = c_fmus.build("y += (1 - exp(-h)) * (on - y);", inputs={"on": False})
        assert main(["verify", str(right)]) == 0, capsys.readouterr().out

    def test_signals_that_move_nothing_show_nothing(self, capsys):
        assert main(["verify", str(c_fmus.build("y += h * (u > 100);"))]) == 3
        assert "move no output" in " ".join(capsys.readouterr().out.split())

    def test_the_whole_default_experiment_is_covered(self, capsys):
        late = "y += h * u; if (t > 9) y = NAN;"
        assert (
            main(["verify", str(c_fmus.build(late, experiment={"stopTime": 10, "stepSize": 1e-3}))])
            == 1
        )
        assert re.search(r"NaN\s+or\s+infinite", capsys.readouterr().out)
