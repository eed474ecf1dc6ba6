"""FMUs coupled by `twt.solve`, against the solutions of the whole systems."""

import multiprocessing
import os
import select
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import fmus
import numpy as np
import pytest
from waiting import wait_until

import twt
from twt.fmi import FMU

ORDER_SLACK = 0.2
AGREEMENT = 1e-4  # two solves at the default `rtol` of 1e-6, over up to a hundred windows
SHORT = twt.Grid(0.2, 40)
WIRES = {"left.other": "right.position", "right.other": "left.position"}


def two_masses(left, right=None):
    modules = {"left": left, "right": right or left}
    return twt.connect(modules, WIRES, params={"left": {"initial_position": 1.0}})


def positions(system, grid, **options):
    solution = twt.solve(system, grid, **options)
    return np.stack([solution["left.position"], solution["right.position"]], axis=-1)


def mass_error(system, grid):
    ts = np.linspace(grid.t0, grid.t1, grid.steps + 1)
    return abs(positions(system, grid) - fmus.two_masses_exactly(ts - grid.t0)).max()


@pytest.fixture(scope="module")
def serial():
    return positions(two_masses(FMU(fmus.mass())), SHORT)


@pytest.mark.parametrize(("convention", "order"), [("nearest", 2), ("start", 1), ("end", 1)])
def test_the_order_on_two_masses(version, convention, order):
    system = two_masses(FMU(fmus.mass(version=version), convention=convention))
    coarse, fine = (mass_error(system, twt.Grid(5.5, steps, t0=5)) for steps in (100, 200))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=ORDER_SLACK)


def test_the_quarter_car_is_of_second_order(version):
    modules = {"chassis": FMU(fmus.chassis(version=version)), "wheel": FMU(fmus.wheel())}
    system = twt.connect(modules, fmus.QUARTER_CAR_WIRES | {"wheel.road": 0.05})
    errors = []
    for steps in (125, 250):
        solution = twt.solve(system, twt.Grid(0.5, steps))
        exact = fmus.quarter_car_exactly(solution.ts, road=0.05)
        errors.append([abs(solution[port] - ys).max() for port, ys in exact.items()])
    assert np.log2(np.divide(*errors)) == pytest.approx(2, abs=ORDER_SLACK)


def test_an_unwired_input_keeps_its_start_value():
    modules = {"chassis": FMU(fmus.chassis()), "wheel": FMU(fmus.wheel())}

    def heights(wires, params=None):
        system = twt.connect(modules, fmus.QUARTER_CAR_WIRES | wires, params=params)
        return twt.solve(system, SHORT)["chassis.position"].tolist()

    assert heights({}) == heights({"wheel.road": 0.1})
    assert heights({}, {"wheel": {"road": 0.3}}) == heights({"wheel.road": 0.3})


@pytest.mark.slow
def test_replays_give_the_answer_of_rollbacks_over_a_long_time():
    grid = twt.Grid(10.0, 500)
    replayed, resumed = (FMU(fmus.mass(rollback=flag)) for flag in (False, True))
    assert not replayed.resumable
    found = positions(two_masses(replayed), grid)
    assert abs(found - positions(two_masses(resumed), grid)).max() < AGREEMENT


def test_one_fmu_serves_modules_with_their_own_params():
    # Each mass sees the mean of the other two, which leaves two frequencies.
    starts = [1.0, 2.0, 6.0]
    params = [{"initial_position": start} for start in starts]
    ring = twt.Linear((np.ones((3, 3)) - np.eye(3)) / 2)
    solution = twt.solve(twt.System(FMU(fmus.mass()), [None] * 3, params, ring), SHORT)
    slow, fast = (np.cos(np.pi * np.sqrt(k) * solution.ts) for k in (20 - 16, 20 + 8))
    exact = 3 * slow + (np.array(starts)[:, None] - 3) * fast
    assert abs(solution.ys[..., 0] - exact).max() < 3 * (np.pi * np.sqrt(28) * SHORT.dt) ** 2


@pytest.mark.parametrize(
    ("options", "timeout"),
    [({"once": True}, None), ({"version": 3}, 30), ({"variable_step": False}, None)],
    ids=["once per process", "timeout", "fixed step"],
)
def test_the_answer_does_not_depend_on_the_fmus_limits(serial, leftovers, options, timeout):
    system = two_masses(FMU(fmus.mass(**options), timeout=timeout))
    assert abs(positions(system, SHORT) - serial).max() < 1e-9  # a fixed step differs by round-off
    assert leftovers() == []


def test_threads_give_the_serial_result(serial):
    with ThreadPoolExecutor(2) as threads:
        found = positions(two_masses(FMU(fmus.mass(serialise=False))), SHORT, executor=threads)
    assert found.tolist() == serial.tolist()


@pytest.mark.slow
def test_processes_give_the_serial_result_or_say_why_not(serial, leftovers):
    system = two_masses(FMU(fmus.mass()), FMU(fmus.mass(version=3)))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert positions(system, SHORT, executor=processes).tolist() == serial.tolist()
        assert leftovers() == []
        bound = FMU(fmus.mass(serialise=False))
        with pytest.raises(TypeError, match=r"'Mass.fmu' cannot serialise.*threads"):
            positions(two_masses(bound), SHORT, executor=processes)
        # The run itself must raise, and not the sending of its result.
        error = processes.submit(bound.run, [0, 1], None, [[0], [0]], None).exception()
        assert "__call__" in str(error.__cause__)
    assert leftovers() == []


def test_a_later_solve_continues_from_an_earlier_one(serial):
    modules = dict.fromkeys(("left", "right"), FMU(fmus.mass()))
    states = twt.solve(two_masses(modules["left"]), twt.Grid(0.1, 20)).x1
    later = twt.connect(modules, WIRES, x0={name: states[name][0] for name in modules})
    assert abs(positions(later, twt.Grid(0.2, 20, t0=0.1)) - serial[20:]).max() < AGREEMENT


def test_mismatched_units_need_a_wire(serial):
    modules = {"left": FMU(fmus.mass()), "right": FMU(fmus.mass(unit="mm"))}
    with pytest.raises(ValueError, match="mm"):
        twt.connect(modules, WIRES)
    wires = {
        "left.other": twt.Wire("right.position", gain=1e-3),
        "right.other": twt.Wire("left.position", gain=1e3),
    }
    system = twt.connect(modules, wires, params={"left": {"initial_position": 1.0}})
    assert abs(positions(system, SHORT) / [1, 1e3] - serial).max() < AGREEMENT


def test_a_misspelt_parameter_is_refused_before_the_solve():
    with pytest.raises(ValueError, match=r"'Chassis.fmu'.*car.*Did you mean 'mass'"):
        twt.connect({"car": FMU(fmus.chassis())}, {}, params={"car": {"mas": 1.0}})


FAULTY = """
    def declare_all(self):
        self.declare("u", "input", 0.0)
        self.declare("y", "output", 0.0)
        self.declare("signal", "parameter", "")

    def do_step(self, now, step):
        import pathlib, time
        if self.signal:
            pathlib.Path(self.signal).touch()
            time.sleep(self.u)
        elif now > 0.5:
            raise OverflowError("the tank is full")
        self.y = now + step
        return True
"""


def test_a_late_failure_keeps_the_log_and_the_earlier_windows(version, leftovers):
    system = twt.connect({"tank": FMU(fmus.build("Tank", FAULTY, version=version))}, {})
    with pytest.raises(RuntimeError, match=r"(?s)'Tank.fmu' failed.*the tank is full") as caught:
        twt.solve(system, twt.Grid(1.0, 100), window=10)
    assert caught.value.partial["tank.y"][-1] == pytest.approx(0.5)
    assert leftovers() == []


SLOW_SOLVE = """
import signal, sys, twt, twt.fmi
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
assert "fmpy" not in sys.modules
path, started = sys.argv[1:]
modules, params = {"tank": twt.fmi.FMU(path, timeout=100)}, {"tank": {"signal": started}}
for _ in range(2):
    try:
        twt.solve(twt.connect(modules, {"tank.u": 100.0}, params=params), twt.Grid(1.0, 10))
    except KeyboardInterrupt:
        input("stopped\\n")
"""


def test_neither_ctrl_c_nor_a_kill_leaves_anything(tmp_path, leftovers):
    started = tmp_path / "started"
    command = [sys.executable, "-c", SLOW_SOLVE, fmus.build("Tank", FAULTY, version=2), started]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as solve:
        try:
            assert wait_until(started.exists, 60)
            solve.send_signal(signal.SIGINT)
            assert select.select([solve.stdout], [], [], 5)[0]
            assert solve.stdout.readline() == b"stopped\n"
            assert leftovers() == []
            started.unlink()
            os.write(solve.stdin.fileno(), b"\n")
            assert wait_until(started.exists, 60)
            assert leftovers()
        finally:
            solve.kill()
    assert wait_until(lambda: not leftovers(), 10)  # the worker cleans up for its parent
