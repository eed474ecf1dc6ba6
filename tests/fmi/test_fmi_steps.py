"""FMUs that take only whole steps, in each of the ways that they show it."""

import c_fmus
import fmpy
import numpy as np
import pytest
from c_fmus import build, error_of_masses, mass, two_masses

import twt
from twt.fmi import FMU

pytestmark = [c_fmus.needs_a_compiler, pytest.mark.filterwarnings("error::UserWarning")]

ORDER_SLACK = 0.2
FIXED = {"canHandleVariableCommunicationStepSize": False}


def stepped_mass(kind, step):
    """Each is exact for inputs that are held over its steps."""
    hint, swing = {"experiment": {"stepSize": step}}, f"SWING({step!r})"
    refuse = f'if (h != {step!r}) FAIL("Wrong step.");'
    loop = f"for (; (ticks + 1) * {step!r} <= t + h + 1e-9; ticks++) {swing}"
    report = f"m->reached = ticks * {step!r};"
    return {
        "declared": lambda: mass(
            f'if (fabs(remainder(h, {step!r})) > 1e-15) FAIL("Wrong step."); {loop}',
            version=3,
            flags={"fixedInternalStepSize": step},
        ),
        "refuses others": lambda: mass(refuse + swing, flags=FIXED, rollback=False, **hint),
        "one for each call": lambda: mass(swing, **hint),
        "rounds down": lambda: mass(loop, **hint),
        "rounds up by round-off": lambda: mass(
            f"for (; ticks < t + h; ticks += {step!r}) {swing}", **hint
        ),
        "rounds down by round-off": lambda: mass(
            f"for (; ticks + {step!r} <= t + h; ticks += {step!r}) {swing}", **hint
        ),
        "reports its time": lambda: mass(f"{loop} {report}", version=3),
        "discards the rest": lambda: mass(
            f"{loop} {report} if (m->reached < t + h - 1e-9) DISCARD_STEP()"
        ),
    }[kind]()


KINDS = ["declared", "refuses others", "one for each call", "rounds down"]
KINDS += ["rounds up by round-off", "rounds down by round-off"]
KINDS += ["reports its time", "discards the rest"]


def by_hand(ticks_in_a_step, step, steps):
    """The fixed point of the scheme, from the matrices of one tick."""
    w = np.sqrt(20) * np.pi
    cos, sin = np.cos(w * step), np.sin(w * step)
    free, driven = np.array([[cos, sin / w], [-w * sin, cos]]), 0.8 * np.array([1 - cos, w * sin])
    whole, early, late = np.eye(2), np.zeros(2), np.zeros(2)
    for n in range(ticks_in_a_step):
        weight = (1 + np.sign(n - (ticks_in_a_step - 1) / 2)) / 2
        early, late = free @ early + (1 - weight) * driven, free @ late + weight * driven
        whole = free @ whole
    early, late = (np.kron([[0, 1], [1, 0]], np.outer(each, [1, 0])) for each in (early, late))
    advance = np.linalg.solve(np.eye(4) - late, np.kron(np.eye(2), whole) + early)
    return np.array([np.linalg.matrix_power(advance, n)[0, 0] for n in range(steps + 1)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ticks_in_a_step", [1, 2, 3])
def test_each_tick_gets_its_hold(kind, ticks_in_a_step):
    steps = 60 // ticks_in_a_step
    solution = twt.solve(two_masses(stepped_mass(kind, 0.01)), twt.Grid(0.6, steps))
    assert solution["a.y"] == pytest.approx(by_hand(ticks_in_a_step, 0.01, steps), abs=2e-5)


@pytest.mark.parametrize("kind", ["declared", "one for each call", "reports its time"])
@pytest.mark.parametrize("steps_in_a_tick", [1, 4])
def test_one_hold_is_of_second_order(kind, steps_in_a_tick):
    coarse, fine = (
        error_of_masses(
            twt.solve(two_masses(stepped_mass(kind, 0.5 / n)), twt.Grid(0.5, steps_in_a_tick * n))
        )
        for n in (40, 80)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=ORDER_SLACK)


def test_an_output_that_is_discrete_only_in_name_keeps_second_order():
    path = mass(attributes={"y": {"variability": "discrete"}})
    coarse, fine = (
        error_of_masses(twt.solve(two_masses(path), twt.Grid(0.5, n))) for n in (40, 80)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=ORDER_SLACK)


def test_a_step_that_only_the_user_knows():
    system = two_masses(mass("SWING(0.01)"), step=0.01)
    assert twt.solve(system, twt.Grid(0.6, 20))["a.y"] == pytest.approx(
        by_hand(3, 0.01, 20), abs=2e-5
    )


@pytest.mark.parametrize("convention", ["nearest", "start"])
@pytest.mark.parametrize(("end", "steps", "step"), [(7, 21, "1.0 / 3"), (0.3, 3, "0.1")])
def test_a_fixed_step_arrives_unrounded(convention, end, steps, step):
    path = build(f'if (h != {step}) FAIL("Wrong step."); y += h * u', flags=FIXED)
    system = twt.connect({"m": FMU(path, convention=convention)}, {"m.u": lambda t: 2.0})
    assert twt.solve(system, twt.Grid(end, steps))["m.y"][-1] == pytest.approx(2 * end)


@pytest.mark.parametrize("kind", ["refuses others", "one for each call"])
def test_a_grid_that_does_not_fit_is_refused_with_one_that_does(kind):
    system = two_masses(stepped_mass(kind, 0.01))
    with pytest.raises(ValueError, match=r"whole steps of 0\.01.*Use twt\.Grid\(0\.6, 30\)"):
        twt.solve(system, twt.Grid(0.6, 25))
    assert error_of_masses(twt.solve(system, twt.Grid(0.6, 30))) < 0.01


def test_an_fmu_that_rounds_still_runs_on_any_grid():
    with pytest.warns(UserWarning, match="whole steps of 0.0001.*rounds the times"):
        solution = twt.solve(two_masses(stepped_mass("rounds down", 1e-4)), twt.Grid(0.5, 77))
    assert error_of_masses(solution) < 0.005


@pytest.mark.parametrize(
    "options",
    [{"experiment": {"stepSize": 0.02}}, {"experiment": {"stepSize": 0.02}, "flags": FIXED}],
    ids=["variable", "fixed"],
)
def test_a_hint_does_not_bind_an_fmu_that_takes_any_step(options):
    hinted, plain = (
        twt.solve(two_masses(mass(**each)), twt.Grid(0.5, 77))["a.y"] for each in (options, {})
    )
    assert hinted == pytest.approx(plain, abs=1e-9)


@pytest.mark.parametrize("steps", [10, 35])
def test_a_declared_step_does_not_delay_a_direct_output(steps):
    flags = {"fixedInternalStepSize": 0.1}
    path = build("", output="y = 2 * u", feedthrough=True, version=3, flags=flags)
    solution = twt.solve(twt.connect({"m": FMU(path)}, {"m.u": np.sin}), twt.Grid(1.0, steps))
    assert solution["m.y"] == pytest.approx(2 * np.sin(solution.ts))


@pytest.mark.parametrize(
    ("limit", "advice", "steps"), [("h < 0.09", "fewer", 5), ("h > 0.02", "more", 40)]
)
def test_the_advice_on_a_refused_step_fits_its_cause(limit, advice, steps):
    path = build(f"if ({limit}) {{ m->reached = t; DISCARD_STEP(); }} y += h * u")
    system = twt.connect({"m": FMU(path)}, {"m.u": 1.0})
    with pytest.raises(twt.StepRejected, match=f"but takes one of .*, so use {advice} steps"):
        twt.solve(system, twt.Grid(1.0, 20))
    assert twt.solve(system, twt.Grid(1.0, steps))["m.y"][-1] == pytest.approx(1)


def test_start_holds_the_outputs_between_declared_steps():
    step = 'if (h != 0.25) FAIL("Wrong step."); y += h * u'
    fmu = FMU(build(step, version=3, flags={"fixedInternalStepSize": 0.25}), convention="start")
    solution = twt.solve(twt.connect({"m": fmu}, {"m.u": lambda t: 16 * t}), twt.Grid(1.0, 8))
    assert solution["m.y"].tolist() == [0, 0, 0, 0, 1, 1, 3, 3, 6]


@pytest.mark.parametrize("kind", ["rounds down", "rounds up by round-off"])
@pytest.mark.parametrize("steps", [25, 100, 400])
def test_the_convention_start_equals_fmpy(kind, steps):
    path, ts = stepped_mass(kind, 0.01), np.arange(steps + 1) / steps
    signal = np.array(list(zip(ts, np.sin(5 * ts), strict=True)), [("time", float), ("u", float)])
    options = {"stop_time": 1, "output_interval": 1 / steps, "validate": False, "input": signal}
    expected = fmpy.simulate_fmu(path, start_values={"first": 0.5}, **options)["y"]
    system = twt.connect(
        {"m": FMU(path, convention="start")},
        {"m.u": lambda t: np.sin(5 * t)},
        params={"m": {"first": 0.5}},
    )
    assert twt.solve(system, twt.Grid(1.0, steps))["m.y"] == pytest.approx(expected, abs=1e-12)
