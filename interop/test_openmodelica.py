"""FMUs from OpenModelica, against closed forms, FMPy and libcosim."""

import gc
import os

import fmpy
import jax
import numpy as np
import psutil
import pytest
from c_fmus import error_of_masses, two_masses
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimSlave import CosimLocalSlave

import twt
from benchmarks.switching import thermostat_exactly
from twt.fmi import FMU
from twt.fmi._instances.pool import Lease
from twt_verify import Case, verify

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ORDER_SLACK = 0.2
FLAT = 20e6  # bytes; the allocator alone moves the resident size by a few megabytes


def budget(report):
    return next(each.value for each in report.findings if each.name == "error_budget")


@pytest.mark.parametrize(("solver", "order", "steps"), [("cvode", 2, 40), ("euler", 1, 800)])
def test_two_masses_against_their_closed_form(export, solver, order, steps):
    system = two_masses(export("Mass", solver))
    coarse, fine = (error_of_masses(twt.solve(system, twt.Grid(1.0, n * steps))) for n in (1, 2))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=ORDER_SLACK)
    report = verify(Case(system, twt.Grid(1.0, steps), tolerance=coarse / 2))
    assert report.causes == ["order"], report
    assert budget(report) == pytest.approx(coarse, rel=0.15)
    assert verify(Case(system, twt.Grid(1.0, steps), tolerance=2 * coarse)).passed


def test_a_thermostat_against_its_closed_form(export):
    modules = {"lag": FMU(export("Lag")), "switch": FMU(export("Thermostat"))}
    wires = {"lag.u": twt.Wire("switch.on", 2.4, 0.3), "switch.u": "lag.y"}
    solution = twt.solve(twt.connect(modules, wires), grid := twt.Grid(2.8, 2800))
    found, exact = solution.ts[1:][np.diff(solution["switch.on"]) != 0], thermostat_exactly(2.8)
    # A switch is up to a step late, and the overshoot delays the next by up to twice that.
    assert (abs(found - exact) < 3 * grid.dt * np.arange(1, len(exact) + 1)).all()


def test_a_switch_inside_an_fmu_is_solved_on_every_grid(export):
    modules = {"lag": FMU(export("Lag")), "burner": FMU(export("Burner"))}
    system = twt.connect(modules, {"lag.u": "burner.y", "burner.u": "lag.y"})
    fine = twt.solve(system, twt.Grid(4.0, 2000))["lag.y"]
    for steps in (80, 100, 125):
        coarse = twt.solve(system, twt.Grid(4.0, steps))["lag.y"]
        assert np.ptp(coarse) == pytest.approx(np.ptp(fine), abs=0.1)
    assert not verify(Case(system, twt.Grid(4.0, 80), tolerance=0.01)).passed


def test_an_assertion_is_not_met_by_an_iterate(export):
    """`y' = 8 (u − y)` with `u = 1.2 − y`, so `y = 0.6 + 0.6 exp(−16 t)`, and `u` starts at 0."""
    wires, params = {"lag.u": twt.Wire("lag.y", -1, 1.2)}, {"lag": {"rate": 8.0}}
    system = twt.connect({"lag": FMU(export("Lag"))}, wires, params=params)
    solution = twt.solve(system, twt.Grid(1.0, 100))
    assert solution["lag.y"] == pytest.approx(0.6 + 0.6 * np.exp(-16 * solution.ts), abs=1e-3)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("Mass", {}),
        ("Mass", {"first": 0.5, "own": 9.0}),
        ("Lag", {"first": 3.0, "rate": 0.5}),
        ("Thermostat", {"high": 1.3}),
        ("Burner", {"low": 1.1, "lag": 0.1}),
    ],
)
def test_one_fmu_equals_fmpy(export, model, params):
    ts = np.arange(257) / 64  # exact, since an adaptive solver amplifies any round-off
    us = 1.2 + np.sin(4 * ts) / 2
    signal = np.array(list(zip(ts, us, strict=True)), [("time", float), ("u", float)])
    options = {"stop_time": 4, "output_interval": 1 / 64, "start_values": params, "input": signal}
    expected, fmu = (
        fmpy.simulate_fmu(export(model), **options),
        FMU(export(model), convention="start"),
    )
    system = twt.connect({"m": fmu}, {"m.u": twt.Signal(ts, us)}, params={"m": params})
    solution = twt.solve(system, twt.Grid(4.0, 256), window=16)
    for name in fmu.outputs:
        assert solution[f"m.{name}"] == pytest.approx(expected[name].astype(float), abs=1e-12)


def test_two_masses_equal_libcosim(export):
    """Under "start" the fixed point is the result of Jacobi's method, which libcosim uses."""
    path, steps = export("Mass", "euler"), 200
    at = {
        each.name: each.valueReference for each in fmpy.read_model_description(path).modelVariables
    }
    log_output_level(CosimLogLevel.WARNING)
    execution = CosimExecution.from_step_size(1e9 / steps)
    slaves = [CosimLocalSlave(str(path), name) for name in "ab"]
    a, b = map(execution.add_local_slave, slaves)
    execution.add_observer(observer := CosimObserver.create_last_value())
    execution.real_initial_value(a, at["first"], 1.0)
    for source, target in ((a, b), (b, a)):
        execution.connect_real_variables(source, at["y"], target, at["u"])
    expected = []
    for _ in range(steps):
        execution.step()
        expected += observer.last_real_values(b, [at["y"]])
    system, tight = two_masses(path, convention="start"), twt.Anderson(rtol=1e-12)
    solution = twt.solve(system, twt.Grid(1.0, steps), solver=tight)
    assert solution["b.y"][1:] == pytest.approx(expected, abs=1e-8)


def test_ten_times_the_horizon_takes_at_most_13_times_the_steps(export, monkeypatch):
    counts, run = [], Lease.run

    def counted(lease, plan, **arguments):
        counts[-1] += len(plan["steps"])
        return run(lease, plan, **arguments)

    monkeypatch.setattr(Lease, "run", counted)
    for factor in (1, 10):
        counts.append(0)
        twt.solve(two_masses(export("Mass")), twt.Grid(1.0 * factor, 100 * factor))
    print(counts)
    assert counts[1] <= 13 * counts[0]


def test_fifty_solves_and_verifications_in_one_process(export, capfd):
    system, grid, process = two_masses(export("Mass")), twt.Grid(0.2, 20), psutil.Process()
    sizes, files = [], []
    for _ in range(50):
        assert error_of_masses(twt.solve(system, grid, progress=False)) < 0.01
        assert verify(Case(system, grid, tolerance=0.01)).passed
        gc.collect()
        sizes.append(process.memory_info().rss)
        files.append(len(os.listdir("/proc/self/fd")))
    assert capfd.readouterr() == ("", "")
    print(sizes[4], sizes[-1])
    assert sizes[-1] - sizes[4] < FLAT and files[-1] == files[4] and not process.children()
    assert jax.jit(lambda x: x + 1)(1.0) == 2  # XLA hangs in a process without pthread keys
