"""What an FMU is given besides its inputs, and what happens when it does not take an input."""

import math

import c_fmus
import numpy as np
import pytest
import scipy.integrate
from c_fmus import build

import twt
from twt.fmi import FMU

pytestmark = [c_fmus.needs_a_compiler, pytest.mark.filterwarnings("error::UserWarning")]

GAIN = {"step": "y += h * k * u", "parameters": {"k": 1.0}}
either_restart = pytest.mark.parametrize("rollback", [True, False], ids=["rollback", "none"])


def alone(fmu, source=1.0, params=None, x0=None):
    fmu = fmu if isinstance(fmu, FMU) else FMU(fmu)
    return twt.connect({"m": fmu}, {"m.u": source}, {"m": x0}, {"m": params})


def last(system, grid):
    return twt.solve(system, grid)["m.y"][-1]


@pytest.mark.parametrize(
    "model",
    [GAIN | {"setup": "k = 1"}, GAIN | {"setup": "c = k", "step": "y += h * c * u"}],
    ids=["reset in setup", "read in setup"],
)
def test_a_parameter_takes_effect(model):
    path = build(**model, hidden={"c": 0.0})
    assert last(alone(path, params={"k": 3.0}), twt.Grid(2.0, 10)) == pytest.approx(6)


@pytest.mark.parametrize(("initialise", "found"), [("k = 1", "1.0"), ("k = fmin(k, 2)", "2.0")])
def test_a_parameter_that_did_not_take_is_named(version, initialise, found):
    system = alone(build(**GAIN, initialise=initialise, version=version), params={"k": 3.0})
    with pytest.raises(
        ValueError, match=f"did not take 'k'.*set to 3.0, and reads back as {found}"
    ):
        twt.solve(system, twt.Grid(1.0, 10))


def test_single_precision_and_an_initial_event_are_no_refusal():
    start = {"y": {"initial": "exact", "start": 0.0}}
    path = build(**GAIN, initialise="k = (float)k; y = fmax(y, -1)", attributes=start)
    system = alone(path, params={"k": 0.1, "y": -5.0})
    assert last(system, twt.Grid(1.0, 10)) == pytest.approx(-0.9)


def test_a_start_value_that_is_dropped_is_named():
    path = build(**GAIN, initialise="y = 0", attributes={"y": {"initial": "exact", "start": 0.0}})
    with pytest.raises(ValueError, match="did not take 'y'"):
        twt.solve(alone(path, params={"y": 4.0}), twt.Grid(1.0, 10))


def test_a_default_that_the_binary_does_not_have_is_named():
    path = build(**GAIN, attributes={"k": {"start": 2.0}})
    with pytest.warns(UserWarning, match=r"'k' is 1\.0 and not 2\.0"):
        twt.solve(alone(path), twt.Grid(1.0, 10))
    assert last(alone(path, params={"k": 2.0}), twt.Grid(1.0, 10)) == pytest.approx(2)


def test_a_parameter_that_the_fmu_calculates_is_no_wrong_default():
    assert last(alone(build(**GAIN, initialise="k = 7")), twt.Grid(1.0, 10)) == pytest.approx(7)


def test_the_tolerance(version):
    def received(experiment, **options):
        path = build("y = isnan(m->tolerance) ? -1 : m->tolerance", version=version, **experiment)
        return last(alone(FMU(path, **options)), twt.Grid(1.0, 2))

    declared = {"experiment": {"tolerance": 1e-7}}
    assert [received({}), received(declared), received(declared, tolerance=0.1)] == [-1, 1e-7, 0.1]


@either_restart
def test_the_stop_time_is_the_grids_end_and_no_step_passes_it(version, rollback):
    flags = {"canHandleVariableCommunicationStepSize": False}
    path = build("y = m->stop", version=version, rollback=rollback, flags=flags)
    for end in (0.3, 0.7, 1.1, 86400.0):  # at some of these, the last time and step add up to more
        assert last(alone(path), twt.Grid(end, 7)) == end


def test_an_fmu_that_serialises_continues_past_the_first_grid(version):
    path = build(**GAIN, version=version, serialise=True, experiment={"stopTime": 0.5})
    state = twt.solve(alone(path), twt.Grid(1.0, 10)).x1["m"][0]
    assert last(alone(path, x0=state), twt.Grid(3.0, 20, t0=1.0)) == pytest.approx(3)


@pytest.mark.parametrize(
    "model",
    [
        {"setup": 'if (isnan(m->stop)) FAIL("No end.")'},
        {"step": 'if (isnan(m->stop) && t > 4.99) FAIL("The end."); y += h * u'},
        {"step": "if (!isnan(m->stop) || t < 4.99) y += h * u"},
    ],
    ids=["to start", "to go on", "to move"],
)
def test_an_fmu_that_serialises_gets_a_stop_time_if_it_needs_one(model):
    path = build(**GAIN | model, serialise=True, experiment={"stopTime": 5})
    assert last(alone(path), twt.Grid(8.0, 80)) == pytest.approx(8)


def test_each_instance_has_a_name_of_its_own(recorded):
    fmu = FMU(build(**GAIN, initialise='RECORD("%s", m->name)'))
    twt.solve(twt.connect(dict.fromkeys("abc", fmu), {}), twt.Grid(1.0, 4))
    names = recorded()
    assert len(set(names)) == len(names) >= 3


@pytest.mark.parametrize("timeout", [None, 30], ids=["here", "in a process"])
@pytest.mark.parametrize("anonymous", [False, True])
def test_the_log_of_an_fmu_without_categories(anonymous, timeout, capfd):
    fmu = FMU(build('FAIL("The pump is dry.")', anonymous=anonymous), timeout=timeout)
    with pytest.raises(RuntimeError, match=r"Its log ends with:\s+The pump is dry") as caught:
        twt.solve(alone(fmu), twt.Grid(1.0, 10))
    assert "smaller step" not in str(caught.value) and "more steps" not in str(caught.value)
    assert capfd.readouterr() == ("", "")


def _cooling(reaction, **options):
    """`y' = -4 u`, fed by its own output, whose first iterates in a long window are negative."""
    model = {"inputs": {"u": 1.0}, "outputs": {"y": 1.0}, "initialise": 'RECORD("%.17g", u)'}
    return build(f'RECORD("%.17g", u); {reaction}; y -= 4 * h * u', **model, **options)


@either_restart
def test_no_iterate_leaves_an_inputs_range(recorded, rollback):
    path = _cooling("", rollback=rollback, attributes={"u": {"min": 0, "max": 1}})
    solution = twt.solve(alone(path, "m.y"), twt.Grid(1.0, 50), window=16)
    given = np.array(recorded(), float)
    assert (given.min(), given.max()) == (0, 1)
    assert solution["m.y"] == pytest.approx(np.exp(-4 * solution.ts), abs=5e-4)


def test_the_first_guess_is_an_inputs_start_value(recorded):
    path = build('RECORD("%g", u); y += h * (u - y)', inputs={"u": 300.0}, outputs={"y": 20.0})

    def first_guesses(**options):
        system = alone(FMU(path, **options), twt.Wire("m.y", offset=273.0))
        twt.solve(system, twt.Grid(0.01, 1))
        return [line for line in recorded() if line in ("273", "300", "298")][-2:]

    assert first_guesses() == ["300", "300"]
    assert first_guesses(y0=25) == ["298", "298"]


def _draining(reaction):
    """`y' = u - 2` from 1, so `y = 2 - exp(t)`, which is negative after t = 0.693."""
    limits = {"u": {"min": 0}}
    model = {"inputs": {"u": 1.0}, "outputs": {"y": 1.0}, "attributes": limits}
    return alone(build(f"{reaction}; y += h * (u - 2)", **model), "m.y")


def test_a_solution_that_leaves_the_range_is_not_clipped():
    with pytest.warns(UserWarning, match="converged solution takes the input 'u'.*min = 0"):
        assert last(_draining(""), twt.Grid(1.0, 100)) == pytest.approx(2 - math.e, abs=1e-4)


REACTIONS = {
    "discard": "if (u < 0) DISCARD_STEP()",
    "error": 'if (u < 0) FAIL("It is negative.")',
    "end": "if (u < 0) END_SIMULATION()",
}


@pytest.mark.parametrize("reaction", REACTIONS)
@pytest.mark.parametrize(
    "restart", [{}, {"serialise": True}, {"rollback": False}], ids=["saved", "serialised", "none"]
)
def test_a_failure_on_an_iterate_is_retried(version, recorded, reaction, restart):
    path = _cooling(REACTIONS[reaction], version=version, **restart)
    solution = twt.solve(alone(path, "m.y"), twt.Grid(2.0, 50))
    assert np.array(recorded(), float).min() < 0
    assert solution["m.y"] == pytest.approx(np.exp(-4 * solution.ts), abs=2e-3)


@pytest.mark.parametrize("reaction", REACTIONS)
def test_a_failure_that_the_solution_causes_says_so(reaction):
    message = r"(?s)Model.fmu' failed.*converged solution causes this.*outside the range"
    with pytest.warns(UserWarning), pytest.raises(twt.StepRejected, match=message) as caught:
        twt.solve(_draining(REACTIONS[reaction]), twt.Grid(1.0, 100))
    assert caught.value.partial.ts[-1] == pytest.approx(0.69)


def _house(rollback, outputs):
    """A boiler whose own thermostat bends its continuous output, and the room that it heats."""
    control = "if (T > 1) on = 0; if (T < 0.9) on = 1; q = 2 * on + (q - 2 * on) * exp(-h / 0.3)"
    boiler = build(control, inputs={"T": 0.5}, outputs={"q": 0.0, "on": True}, rollback=rollback)
    room = build("y = u + (y - u) * exp(-h)", outputs={"y": 0.5}, rollback=rollback)
    modules = {"boiler": FMU(boiler, outputs=outputs), "room": FMU(room)}
    return twt.connect(modules, {"boiler.T": "room.y", "room.u": "boiler.q"})


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [["q", "on"], ["q"]])
def test_a_switch_inside_an_fmu_that_undoes_its_own_cause(outputs):
    state, on, time, extremes = [0.5, 0.0], 1, 0.0, []
    for _ in range(4):

        def switch(t, x, on=on):
            return x[0] - (1 if on else 0.9)

        switch.terminal, switch.direction = True, 2 * on - 1
        found = scipy.integrate.solve_ivp(
            lambda t, x, on=on: [x[1] - x[0], (2 * on - x[1]) / 0.3],
            (time, 9),
            state,
            events=switch,
            max_step=0.01,
        )
        state, on, time = found.y[:, -1], 1 - on, found.t[-1]
        extremes = [*extremes[-1:], (found.y[0].max(), found.y[0].min())[1 - on]]
    for steps in range(200, 210):
        late = twt.solve(_house(True, outputs), twt.Grid(6.0, steps))["room.y"][steps // 2 :]
        assert [late.min(), late.max()] == pytest.approx(sorted(extremes), abs=0.04)
