"""A jump acts from its sample on, whatever else is in the system and however it is stamped."""

import jax
import numpy as np
import pytest
from simulators import lag

import twt
from benchmarks import switching

PORTS, GRID = {"inputs": ["u"], "outputs": ["y"]}, twt.Grid(1.0, 20)
LAG = twt.BlackBox(lag, "linear", **PORTS)
REPLAYED = twt.BlackBox(lag, "linear", resumable=False, **PORTS)
STEP = twt.Signal([0, 0.5, 0.5, 1], [0, 0, 1, 1])


def response(ts):
    """A lag's, to `STEP`."""
    return -np.expm1(-np.maximum(ts - 0.5, 0))


def echo(convention, **declared):
    return twt.BlackBox(
        lambda ts, x0, us, params: (us, None), convention, feedthrough=True, **PORTS, **declared
    )


def solve(modules, wires, grid=GRID, **x0):
    return twt.solve(twt.connect(modules, wires, dict.fromkeys(modules, 0.0) | x0), grid)


@pytest.mark.parametrize("source", [1.0, STEP, "lag.y", "other.y"])
def test_a_box_that_cannot_resume_smears_no_other_boxs_jump(source):
    solution = solve({"lag": LAG, "other": REPLAYED}, {"lag.u": STEP, "other.u": source})
    assert solution["lag.y"] == pytest.approx(response(solution.ts), abs=1e-12)


def test_its_own_answer_is_that_of_one_run_which_is_all_that_it_needs_alone():
    alone = solve({"other": REPLAYED}, {"other.u": STEP})
    beside = solve({"lag": LAG, "other": REPLAYED}, {"lag.u": STEP, "other.u": STEP})
    ys, _ = lag(alone.ts, 0.0, STEP(alone.ts)[:, None], None)
    assert alone["other.y"].tolist() == beside["other.y"].tolist() == ys[:, 0].tolist()
    assert alone.stats["runs"] == 1


@pytest.mark.parametrize(
    "between", [echo("linear", resumable=False), echo("start")], ids=["replayed", "start"]
)
def test_a_jump_passes_through_feedthrough(between):
    modules = {"a": between, "b": between, "lag": LAG}
    solution = solve(modules, {"a.u": STEP, "b.u": "a.y", "lag.u": "b.y"})
    assert solution["lag.y"] == pytest.approx(response(solution.ts), abs=1e-12)


@pytest.mark.parametrize("replayed", ["control", "logger"])
def test_a_sampled_controller_stays_exact(replayed):
    system, exact = switching.sampled_loop(0.25)
    modules = system.dynamics | {"logger": twt.BlackBox(lag, "linear", **PORTS)}
    modules[replayed].resumable = False
    wires = {"plant.u": "control.y", "control.u": "plant.y", "logger.u": "control.y"}
    solution = solve(modules, wires, twt.Grid(3.0, 60))
    assert solution["plant.y"] == pytest.approx(exact(solution.ts), abs=1e-5)


def test_on_a_loop_only_the_box_that_cannot_resume_gets_a_switch_late():
    """And never early, which could undo the switch's cause."""
    system, grid = switching.thermostat(resumable=False), twt.Grid(3.0, 150)
    wires = {"plant.u": "switch.heat", "switch.y": "plant.y", "twin.u": "switch.heat"}
    solution = solve(system.dynamics | {"twin": LAG}, wires, grid, plant=1.2, switch=2.7)
    heat = solution["switch.heat"][:, None]
    assert np.count_nonzero(np.diff(heat, axis=0)) > 3
    held, _ = switching.lag("start")(solution.ts, 0.0, heat, None)
    late, _ = lag(solution.ts, 1.2, np.concatenate([heat[:1], heat[:-1]]), None)
    assert solution["twin.y"] == pytest.approx(held[:, 0], abs=1e-12)
    assert solution["plant.y"] == pytest.approx(late[:, 0], abs=1e-12)


def stamped(offset):
    """`STEP`, with its jump `offset` later. OpenModelica also writes a row at the sample."""
    t = 0.5 + offset
    return {
        "repeated": twt.Signal([0, t, t, 1], [0, 0, 1, 1]),
        "beside a row": twt.Signal(sorted([0, 0.5, t, t, 1]), [0, 0, offset < 0, 1, 1]),
        "held": twt.Signal([0, t, 1], [0, 1, 1], hold=True),
    }


@pytest.mark.parametrize("offset", [2e-10, -2e-10, 1e-6])
@pytest.mark.parametrize("form", stamped(0))
@pytest.mark.parametrize("convention", ["linear", "start"])
def test_a_jump_a_hair_off_a_sample_is_on_it(convention, form, offset):
    box, signal = twt.BlackBox(switching.lag(convention), convention, **PORTS), stamped(offset)
    wires = dict.fromkeys(["lag.u", "echo.u"], signal[form])
    solution = solve({"lag": box, "echo": echo(convention)}, wires)
    assert solution["lag.y"] == pytest.approx(response(solution.ts), abs=1e-12)
    assert solution["echo.y"].tolist() == [0] * 10 + [1] * 11


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize(
    "solver",
    [lambda s: twt.solve(s, GRID, twt.RK4("start")), lambda s: twt.integrate(s, GRID, "start")],
    ids=["solve", "integrate"],
)
def test_so_it_is_for_equations(solver, transform):
    ramp = twt.Dynamics(lambda t, x, u, params: u, **PORTS)
    system = twt.connect({"m": ramp}, {"m.u": stamped(2e-10)["beside a row"]}, {"m": 0.0})

    def end(coupling):
        return solver(twt.System(system.dynamics, system.x0, None, coupling))["m.y"][-1]

    assert transform(end)(system.coupling) == pytest.approx(0.5)


def test_other_times_stay_where_they_are():
    wires = {
        "late.u": stamped(GRID.dt / 100)["held"],
        "bent.u": twt.Signal([0, 1e-6, 1], [0, 1, 0]),
    }
    solution = solve(dict.fromkeys(["late", "bent"], echo("linear")), wires)
    assert solution["late.y"].tolist() == [0] * 11 + [1] * 10
    assert solution["bent.y"][:2] == pytest.approx([0, 0.95 / (1 - 1e-6)], abs=1e-12)
