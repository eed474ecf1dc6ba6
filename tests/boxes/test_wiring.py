"""Ports by name, their sources, and a solution's named outputs."""

import csv
import math

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import simulators

import twt

GRID = twt.Grid(1.0, 50)
PORTS = {"inputs": ["u"], "outputs": ["y"]}
BOX = twt.BlackBox(simulators.lag, "linear", **PORTS)
LAGS = {"box": BOX, "jax": twt.Dynamics(lambda t, x, u, p: u - x, **PORTS)}
ECHO = twt.BlackBox(lambda ts, x0, us, p: (us, None), "linear", feedthrough=True, **PORTS)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (2, lambda t: 2 - 2 * np.exp(-t)),
        (twt.Signal([-1, 3], [-1, 3]), lambda t: t - 1 + np.exp(-t)),
        (
            lambda t: math.sin(t) if t >= 0 else 9,
            lambda t: (np.sin(t) - np.cos(t) + np.exp(-t)) / 2,
        ),
        (twt.Wire("lag.y", gain=-1.0, offset=2.0), lambda t: 1 - np.exp(-2 * t)),
        (twt.Wire(twt.Wire(lambda t: 1, 2, 1), -1, 5), lambda t: 2 - 2 * np.exp(-t)),
    ],
    ids=["number", "signal", "function", "wire", "wire of a wire"],
)
@pytest.mark.parametrize("kind", LAGS)
def test_sources(kind, source, expected):
    solution = twt.solve(twt.connect({"lag": LAGS[kind]}, {"lag.u": source}, {"lag": 0.0}), GRID)
    np.testing.assert_allclose(solution["lag.y"], expected(np.asarray(solution.ts)), atol=5e-5)


@pytest.mark.parametrize(
    "step",
    [twt.Signal([0, 0.34, 0.34, 1], [0, 0, 1, 1]), twt.Signal([0, 0.34, 1], [0, 1, 1], hold=True)],
)
def test_a_jump_on_a_sample_is_not_smeared(step):
    modules = {"lag": BOX, "echo": ECHO}
    solution = twt.solve(twt.connect(modules, {"lag.u": step, "echo.u": step}, {"lag": 0.0}), GRID)
    expected = np.maximum(0, 1 - np.exp(0.34 - solution.ts))
    np.testing.assert_allclose(solution["lag.y"], expected, atol=1e-12)
    assert solution["echo.y"].tolist() == [0] * 17 + [1] * 34


def test_a_signal():
    ts, values = [0.0, 0.1, 0.3, 0.3, 1.0], [0.0, 1.0, 3.0, -1.0, 6.0]
    times = np.array([0, 0.05, 0.2, 0.1 + 0.2, 0.7 - 0.4, 0.5, 1])
    for hold, expected in ((False, [0, 0.5, 2, -1, -1, 1, 6]), (True, [0, 0, 1, -1, -1, -1, 6])):
        signal = twt.Signal(ts, values, hold=hold)
        np.testing.assert_allclose(signal(times), expected)
        np.testing.assert_allclose(jax.jit(lambda t, signal=signal: signal(t))(times), expected)


@pytest.mark.slow
def test_gradients_in_a_wire_a_state_and_a_parameter():
    def end(gain, x0, rate):
        decay = twt.Dynamics(lambda t, x, u, p: u - p["rates"][1] * x, **PORTS)
        wires, params = {"a.u": twt.Wire("a.y", gain)}, {"a": {"rates": [0.0, rate]}}
        return twt.solve(twt.connect({"a": decay}, wires, {"a": [x0]}, params), GRID)["a.y"][-1]

    value = math.exp(0.5 - 2)
    found = jax.grad(end, (0, 1, 2))(0.5, 3.0, 2.0)
    np.testing.assert_allclose(found, [3 * value, value, -3 * value], rtol=1e-5)


def test_an_output_that_feeds_nothing_stays_out_of_the_residual():
    rng = np.random.default_rng(0)

    def run(ts, x0, us, params):
        ys, x1 = simulators.lag(ts, x0, us, params)
        return np.column_stack([ys, rng.random(len(ts))]), x1

    box = twt.BlackBox(run, "linear", inputs=["body.u"], outputs=["body.y", "noise"])
    wires = {"car.body.u": twt.Wire("car.body.y", -1.0)}
    solution = twt.solve(twt.connect({"car": box}, wires, {"car": 1.0}), GRID)
    np.testing.assert_allclose(solution["car.body.y"], np.exp(-2 * solution.ts), atol=1e-4)
    assert solution["car.noise"].std() > 0.1


def solved(wires, **arguments):
    return twt.solve(twt.connect({"lag": BOX}, wires, **{"x0": {"lag": 0.0}} | arguments), GRID)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solved({}), "No source is given for 'lag.u'"),
        (lambda: solved({"lg.u": 1}), "No input is named 'lg.u'. Did you mean 'lag.u'"),
        (lambda: solved({"lag.u": "Lag.Y"}), "No output is named 'Lag.Y'. Did you mean 'lag.y'"),
        (lambda: solved({"lag.y": "lag.u"}), "the input comes first"),
        (lambda: solved({"lag.u": [1, 2]}), "The source of 'lag.u'"),
        (lambda: solved({"lag.u": math.nan}), "The source of 'lag.u'"),
        (lambda: solved({"lag.u": lambda t: None}), "function for 'lag.u' must return"),
        (lambda: solved({"lag.u": 1}, params={"lags": 1}), "Did you mean 'lag'"),
        (lambda: solved({"lag.u": twt.Signal([0, 0.9], [1, 1])}), "'lag.u' is given from t = 0 to"),
        (lambda: solved({"lag.u": 1})["lag.x"], "Did you mean 'lag.y'"),
        (lambda: twt.connect({"a.b": BOX}, {}), "without a dot"),
        (lambda: twt.connect({"a": LAGS["jax"]}, {"a.u": 1}), "needs an initial state"),
        (lambda: twt.connect({"a": twt.Dynamics(LAGS["jax"].field)}, {}), "must name its ports"),
        (lambda: twt.Wire("a.y", gain="2"), "finite number"),
        (lambda: twt.Signal([0, 2, 1], [1, 2, 3]), r"ts\[2\] = 1 follows 2"),
        (lambda: twt.Signal([0, 1], [1, math.nan]), r"values\[1\] is nan"),
        (lambda: twt.Signal([0, 1], [1, 2, 3]), "same length"),
        (lambda: twt.Signal([0, 1], [1, 2])(1.1), "given from t = 0 to 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        call()


def test_a_table_of_the_solution_reads_back_and_its_names_stay_text(tmp_path):
    names = ["=1+1", "-x", "1", "café;=2", "plain"]
    modules, wires = dict.fromkeys(names, ECHO), {f"{name}.u": math.exp for name in names}
    solution = twt.solve(twt.connect(modules, wires), GRID)
    solution.to_csv(tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        header = next(csv.reader(file))
    assert header == ["time", "'-x.y", "'1.y", "'=1+1.y", "café;=2.y", "plain.y"]
    for name in names:
        signal = twt.Signal.read(tmp_path / "out.csv", f"{name}.y")
        np.testing.assert_array_equal(
            [signal.ts, signal.values], [solution.ts, solution["plain.y"]]
        )


def test_many_modules_of_one_type(tmp_path):
    solution = twt.solve(twt.System(BOX, [1.0, 2.0], None, twt.Diffusive(0.0)), GRID)
    np.testing.assert_allclose(solution["y"], np.outer([1, 2], np.exp(-solution.ts)))
    solution.to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[:2] == ["time,y[0],y[1]", "0.0,1.0,2.0"]


def test_a_plot(tmp_path):
    solution = twt.solve(twt.connect({"$^$": ECHO, "b": ECHO}, {"$^$.u": 1, "b.u": 2}), GRID)
    figure = solution.plot()
    figure.savefig(tmp_path / "plot.png")
    shown = {axes.get_ylabel(): axes.lines[0].get_ydata()[0] for axes in figure.axes}
    assert shown == {"$^$.y": 1, "b.y": 2}
    assert len(solution.plot("b.y").axes) == 1
    plt.close("all")
