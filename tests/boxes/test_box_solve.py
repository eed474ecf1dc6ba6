"""Solves with black boxes, against closed forms and monolithic solutions."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import simulators
from simulators import lag, two_masses_exact

import twt
from benchmarks import plant

LAG = twt.BlackBox(lag, "linear", inputs=1, outputs=1)
RING = np.array([[0, -0.7, 0], [0, 0, 0.1], [0.3, 0, 0]])
X0, GRID = [1.0, 0.1, -2.0], twt.Grid(1.0, 200)


def lags_exact(W, ts):
    return np.array([scipy.linalg.expm((W - np.eye(3)) * t) @ X0 for t in ts]).T


def two_masses(run=simulators.mass, convention="linear", **options):
    box = twt.BlackBox(run, convention, inputs=["other"], outputs=["x"], **options)
    wires = {"a.other": "b.x", "b.other": "a.x"}
    return twt.connect({"a": box, "b": box}, wires, x0={"a": (1.0, 0.0), "b": (0.0, 0.0)})


def recording(run, calls):
    def recorded(ts, x0, us, params):
        calls.append((ts.copy(), us.copy()))
        return run(ts, x0, us, params)

    return recorded


def _in_numpy(t, ys):
    us = np.zeros((3, 1))
    us[:] = RING @ np.asarray(ys)
    return us


@pytest.mark.parametrize(
    ("coupling", "W"),
    [
        (twt.Linear(RING), RING),
        (twt.Linear(scipy.sparse.csr_array(RING)), RING),
        (twt.Diffusive(0.3), 0.3 * (1 / 3 - np.eye(3))),
        (lambda t, ys: jnp.asarray(RING) @ ys, RING),
        (_in_numpy, RING),
    ],
    ids=["dense", "sparse", "diffusive", "jax", "numpy"],
)
@pytest.mark.parametrize("solver", [None, twt.Picard()], ids=["default", "picard"])
def test_any_coupling(coupling, W, solver):
    solution = twt.solve(twt.System(LAG, X0, None, coupling), GRID, solver=solver)
    np.testing.assert_allclose(solution.ys[..., 0], lags_exact(W, solution.ts), atol=1e-5)
    np.testing.assert_allclose(solution.x1, solution.ys[:, -1, 0])
    assert solution.successful
    assert solution.residual <= 1e-6


@pytest.mark.parametrize(("convention", "order"), {"start": 1, "nearest": 2, "linear": 2}.items())
def test_order(convention, order):
    def field(t, x, u, p):
        return [x[1], simulators.OTHER * u[0] - simulators.OWN * x[0]]

    def error(steps):
        system = two_masses(simulators.stepper(field, convention=convention), convention)
        solution = twt.solve(system, twt.Grid(0.25, steps))
        return np.abs(solution["a.x"] - two_masses_exact(solution.ts)[0]).max()

    assert np.log2(error(60) / error(120)) == pytest.approx(order, abs=0.1)


def test_a_plant_with_an_algebraic_loop_takes_few_runs():
    solution = twt.solve(plant.plant(), twt.Grid(10.0, 1000))
    for name, expected in plant.monolithic(solution.ts).items():
        np.testing.assert_allclose(solution[name], expected, rtol=1e-5)
    assert solution.stats["windows"] == 100
    assert solution.stats["runs"] <= 5 * 3 * 100


def test_a_loop_whose_gain_is_above_one():
    def gain(ts, x0, us, params):
        return np.sin(ts)[:, None] - 3 * us, None

    box = twt.BlackBox(gain, "linear", inputs=1, outputs=1, feedthrough=True)
    solution = twt.solve(twt.connect({"g": box}, {"g.u[0]": "g.y[0]"}), GRID)
    np.testing.assert_allclose(solution["g.y[0]"], np.sin(solution.ts) / 4, atol=1e-6)


def test_without_rollback_no_box_is_fed_a_huge_iterate():
    calls, grid = [], twt.Grid(10.0, 1000)
    replayed = twt.solve(two_masses(recording(simulators.mass, calls), resumable=False), grid)
    np.testing.assert_allclose(replayed["a.x"], twt.solve(two_masses(), grid)["a.x"], atol=1e-4)
    assert len(calls[0][0]) == 1001
    assert all(ts[0] == 0 for ts, _ in calls)
    assert max(np.abs(us).max() for _, us in calls) < 10


def test_nor_is_the_controller_of_an_unstable_plant():
    calls = []
    unstable = simulators.stepper(lambda t, x, u, p: 4 * x + u)
    control = recording(lambda ts, x0, us, p: (-6 * us, None), calls)
    options = {"inputs": ["u"], "outputs": ["y"], "resumable": False}
    modules = {
        "plant": twt.BlackBox(unstable, "linear", **options),
        "control": twt.BlackBox(control, "linear", feedthrough=True, **options),
    }
    system = twt.connect(modules, {"plant.u": "control.y", "control.u": "plant.y"}, {"plant": [1]})
    solution = twt.solve(system, twt.Grid(4.0, 200))
    np.testing.assert_allclose(solution["plant.y"], np.exp(-2 * solution.ts), atol=1e-3)
    assert max(np.abs(us).max() for _, us in calls) < 10


def test_without_rollback_a_weak_coupling_takes_one_window():
    box = twt.BlackBox(lag, "linear", inputs=1, outputs=1, resumable=False)
    solution = twt.solve(twt.System(box, X0, None, twt.Linear(RING)), GRID)
    np.testing.assert_allclose(solution.ys[..., 0], lags_exact(RING, solution.ts), atol=1e-5)
    assert solution.stats["windows"] == 1
    assert solution.x1 == [None] * 3


def test_a_window_that_does_not_converge_is_shortened():
    grid = twt.Grid(4.0, 400)
    solution = twt.solve(two_masses(), grid, window=400, solver=twt.Picard())
    np.testing.assert_allclose(solution["a.x"], twt.solve(two_masses(), grid)["a.x"], atol=1e-4)
    assert solution.stats["windows"] > 1


def test_modules_outside_a_cycle_run_once_for_each_window():
    calls = {name: [] for name in ("source", "filter", "a", "b", "logger")}
    modules = {
        name: twt.BlackBox(recording(lag, each), "linear", inputs=["u"], outputs=["y"])
        for name, each in calls.items()
    }
    wires = {"source.u": 1, "filter.u": "source.y", "a.u": "b.y", "b.u": "a.y", "logger.u": "a.y"}
    x0 = dict.fromkeys(modules, 0.0) | {"a": 1.0}
    solution = twt.solve(twt.connect(modules, wires, x0), GRID)
    ts = solution.ts
    np.testing.assert_allclose(solution["filter.y"], 1 - (1 + ts) * np.exp(-ts), atol=1e-5)
    np.testing.assert_allclose(solution["logger.y"], (1 - np.exp(-2 * ts)) / 2, atol=1e-5)
    assert [len(calls[name]) for name in ("source", "filter", "logger")] == [20] * 3
    assert solution.stats["runs"] == sum(map(len, calls.values()))


def test_a_module_whose_input_has_not_changed_is_not_run():
    runs = [0, 0, 0]

    def run(ts, x0, us, module):
        runs[module] += 1
        return lag(ts, x0, us, None)

    box = twt.BlackBox(run, "linear", inputs=1, outputs=1)
    twt.solve(twt.System(box, X0, [0, 1, 2], twt.Linear(RING * [[0], [1], [1]])), GRID)
    assert runs[0] == 20 < runs[1]


def test_each_port_converges_on_its_own_scale():
    def scaled(ts, x0, us, unit):
        ys, x1 = lag(ts, x0, us, None)
        return unit * ys, x1

    box = twt.BlackBox(scaled, "linear", inputs=["u"], outputs=["y"])
    wires = {"a.u": twt.Wire("b.y", 1e12), "b.u": twt.Wire("a.y", 1e-9)}
    system = twt.connect({"a": box, "b": box}, wires, {"a": 1.0, "b": 0.0}, {"a": 1e9, "b": 1e-12})
    solution = twt.solve(system, GRID)
    np.testing.assert_allclose(
        1e12 * solution["b.y"], (1 - np.exp(-2 * solution.ts)) / 2, atol=1e-5
    )


@pytest.mark.parametrize("x64", [False, True])
def test_states_and_parameters_arrive_unchanged(x64):
    seen = []

    def run(ts, x0, us, params):
        seen.append((x0, params, jax.config.jax_enable_x64))
        return 0 * us + 0.1, x0

    box, state = twt.BlackBox(run, "start", inputs=1, outputs=1), {"mode": "on"}
    with jax.enable_x64(x64):
        params = {"id": [2**60 + 1, 7], "file": "a.txt", "k": 0.1, "table": twt.Shared([0.1, 3])}
        system = twt.System(box, [state, None], params, twt.Diffusive(0.1))
        solution = twt.solve(system, twt.Grid(1.0, 2))
    assert seen[0] == (state, {"id": 2**60 + 1, "file": "a.txt", "k": 0.1, "table": [0.1, 3]}, x64)
    assert seen[0][0] is state
    assert seen[1][0] is None
    assert type(solution.ys) is type(solution.ts) is np.ndarray
    assert (solution.ys == 0.1).all()


def test_the_solve_is_in_float64_whatever_the_setting():
    def solve(x64):
        with jax.enable_x64(x64):
            decay = twt.Dynamics(lambda t, x, u, p: u - p["k"] * x, inputs=1, outputs=1)
            wires = {"box.u[0]": "jax.y[0]", "jax.u[0]": twt.Wire("box.y[0]", 0.1)}
            x0, params = {"box": 0.1, "jax": [0.7]}, {"jax": {"k": 0.3}}
            mixed = twt.connect({"box": LAG, "jax": decay}, wires, x0, params)
            many = twt.System(LAG, X0, None, twt.Diffusive(0.1))
            return twt.solve(mixed, GRID)["jax.y[0]"], twt.solve(many, GRID).ys

    for single, double in zip(solve(False), solve(True), strict=True):
        np.testing.assert_array_equal(single, double)


def test_a_box_may_overwrite_its_arrays():
    def run(ts, x0, us, params):
        ys, x0[0] = lag(ts, x0[0], us, None)
        ts[:], us[:] = 0, 0
        return ys, x0

    box, x0 = twt.BlackBox(run, "linear", inputs=1, outputs=1), np.array(X0)[:, None]
    solution = twt.solve(twt.System(box, x0, None, twt.Linear(RING)), GRID)
    np.testing.assert_allclose(solution.ys[..., 0], lags_exact(RING, solution.ts), atol=1e-5)
    assert x0[:, 0].tolist() == X0


def test_states_are_let_go():
    class State:
        def __init__(self, x):
            self.x = x
            alive.add(self)

    def run(ts, x0, us, params):
        most.append(len(alive))
        ys, x1 = lag(ts, x0.x, us, None)
        return ys, State(x1)

    alive, most = weakref.WeakSet(), []
    box = twt.BlackBox(run, "linear", inputs=1, outputs=1)
    gc.disable()
    try:
        twt.solve(twt.System(box, [State(x) for x in X0], None, twt.Linear(RING)), GRID)
    finally:
        gc.enable()
    assert max(most) <= 4 * 3  # the system's, the window's, the last sweep's and this sweep's


def test_jax_modules_face_black_boxes():
    def coupling(t, ys):
        us = jnp.asarray(RING) @ jnp.concatenate([ys["box"], ys["jax"]])
        return {"box": us[:1], "jax": us[1:]}

    modules = {"box": LAG, "jax": twt.Dynamics(lambda t, x, u, p: u - p * x)}
    x0, params = {"box": X0[:1], "jax": [[0.1], [-2.0]]}, {"box": None, "jax": [1.0, 1.0]}
    system = twt.System(modules, x0, params, coupling)
    for operator in (None, {"jax": twt.RK4("linear")}):
        solution = twt.solve(system, GRID, operator)
        ys = np.concatenate([solution.ys["box"], solution.ys["jax"]])[..., 0]
        np.testing.assert_allclose(ys, lags_exact(RING, solution.ts), atol=1e-5)
        np.testing.assert_allclose(solution.x1["jax"][:, 0], ys[1:, -1])


def test_the_other_arguments_of_solve(capsys):
    system = twt.System(LAG, X0, None, twt.Linear(RING))
    full = twt.solve(system, GRID, window=7, history=True)
    assert not capsys.readouterr().err
    assert full.history.shape == (29, 501)
    assert np.isfinite(full.history).sum() == full.stats["iterations"] + 29
    thinned = twt.solve(system, GRID, window=7, save_every=9, progress=True)
    assert "100%" in capsys.readouterr().err
    np.testing.assert_array_equal(thinned.ys, full.ys[:, ::9])
    np.testing.assert_array_equal(thinned.ts, full.ts[::9])
    assert twt.solve(system, GRID, guess=full.ys).stats["runs"] == 3 * 20
