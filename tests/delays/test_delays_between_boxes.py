"""Delays in the marches in Python."""

import c_fmus
import numpy as np
import pytest
from delayed import BOX, INTEGRATOR, by_a_wire, exactly, output, trapezia

import twt

GRID, A = twt.Grid(4.0, 400), -1.2
TS = np.linspace(0, 4, 401)
PORTS = {"inputs": ["u"], "outputs": ["y"]}


@pytest.mark.parametrize("tau", [1.0, 0.7337, 0.004])
@pytest.mark.parametrize("resumable", [True, False])
def test_the_closed_form(tau, resumable):
    box = twt.BlackBox(trapezia, "linear", resumable=resumable, **PORTS)
    matrix = twt.System(box, [1.0], None, twt.Linear([[A]], delays=tau))
    for system in (by_a_wire(A, tau, module=box), matrix):
        assert abs(output(twt.solve(system, GRID)) - exactly(TS, A, tau)).max() < 1e-4


@c_fmus.needs_a_compiler
def test_an_fmu_an_equation_and_a_box_in_one_ring():
    fmu = twt.fmi.FMU(c_fmus.build("y += h * u", inputs={"u": 0.0}, outputs={"y": 1.0}))
    wires = {f"{a}.u": twt.Wire(f"{b}.y", A, delay=0.7337) for a, b in ("ab", "bc", "ca")}
    ring = twt.connect({"a": fmu, "b": INTEGRATOR, "c": BOX}, wires, {"b": 1.0, "c": 1.0})
    for solution in (twt.solve(ring, GRID), twt.solve(ring, GRID, tolerance=1e-4)):
        for name in "abc":
            assert abs(solution[f"{name}.y"] - exactly(TS, A, 0.7337)).max() < 1e-4


def test_a_window_within_every_delay_takes_one_sweep():
    def sweeps(windows):
        grid = twt.Grid(windows / 10, 10 * windows)
        return twt.solve(by_a_wire(A, 0.1004, module=BOX), grid, window=10).stats["sweeps"]

    assert sweeps(21) - sweeps(1) == 20  # the first also has to find the first value


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize(("tau", "before"), [(0.7337, None), (0.7337, 0.2), (0.004, None)])
def test_to_a_tolerance(tau, before, tolerance):
    grid, exact = twt.Grid(4.0, 20), exactly(TS[::20], A, tau, 1.0 if before is None else before)
    systems = [by_a_wire(A, tau, before, BOX)]
    systems += [twt.System(BOX, [1.0], None, twt.Linear([[A]], delays=tau))] * (before is None)
    for system in systems:
        y = output(twt.solve(system, grid, tolerance=tolerance))
        assert np.linalg.norm(y - exact) < tolerance * np.linalg.norm(exact - exact.mean())


def late_relay(seen):
    """The relay turns when `y` passes ±1, and `y` learns of it 0.3337 later."""

    def relay(ts, on, us, params):
        states = [on := -1.0 if u > 1 else 1.0 if u < -1 else on for u in us[:, 0]]
        return np.array(states)[:, None], on

    def plant(ts, x, us, params):
        seen.update(us.ravel())
        return trapezia(ts, x, us, params)

    modules = {
        "relay": twt.BlackBox(relay, "end", discrete=["y"], feedthrough=True, y0=1.0, **PORTS),
        "m": twt.BlackBox(plant, "linear", **PORTS),
    }
    wires = {"relay.u": "m.y", "m.u": twt.Wire("relay.y", delay=0.3337)}
    return twt.connect(modules, wires, {"m": 0.0, "relay": 1.0})


def test_a_discrete_output_is_never_blended_and_its_late_jump_is_located():
    peak, seen = 1.3337, set()
    exact = abs((3 * TS - peak) % (4 * peak) - 2 * peak) - peak
    even = twt.solve(late_relay(seen), twt.Grid(12.0, 1200), save_every=3)
    located = twt.solve(late_relay(seen), twt.Grid(12.0, 40), tolerance=1e-5)
    assert seen == {1.0, -1.0}
    assert abs(even["m.y"] - exact).max() < 0.15
    assert abs(located["m.y"] - exact[::10]).max() < 1e-5
    assert located.stats["windows"] < 200
