"""What a black box declares: its step, its discrete outputs, and the inputs that it rejects."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from simulators import lag

import twt
from benchmarks.switching import sampled_loop, thermostat, thermostat_exactly

PORTS = {"inputs": ["u"], "outputs": ["y"]}
ORDER_SLACK = 0.2


def recording(run, calls):
    def recorded(ts, x0, us, params):
        calls.append((ts.copy(), us.copy()))
        return run(ts, x0, us, params)

    return recorded


def pair(run, **declared):
    """Two lags that feed each other: `a.y` is `(1 + exp(−2t)) / 2`, from the grid's start."""
    modules = {
        "a": twt.BlackBox(lag, "linear", **PORTS),
        "b": twt.BlackBox(run, "linear", **PORTS, **declared),
    }
    return twt.connect(modules, {"a.u": "b.y", "b.u": "a.y"}, {"a": 1.0, "b": 0.0})


@pytest.mark.parametrize("resumable", [True, False])
@pytest.mark.parametrize("steps", [4, 12, 36, 84])
def test_a_box_gets_exactly_its_own_steps(steps, resumable):
    calls, step = [], 1 / 12
    twt.solve(
        pair(recording(lag, calls), step=step, resumable=resumable), twt.Grid(3.5, steps, 2.5)
    )
    ticks = (2.5 + step * np.arange(13)).tolist()
    for ts, _ in calls:
        first = ticks.index(ts[0])
        assert ts.tolist() == ticks[first : first + len(ts)]
    assert calls[-1][0][-1] == ticks[-1]


@pytest.mark.parametrize("rate", [1 / 3, 1, 4], ids=["slower", "the same", "faster"])
def test_a_step_of_its_own_keeps_second_order(rate):
    errors = []
    for steps in (24, 48):
        solution = twt.solve(pair(lag, step=1 / (rate * steps)), twt.Grid(1.0, steps))
        errors.append(abs(solution["b.y"] + np.expm1(-2 * solution.ts) / 2).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=ORDER_SLACK)


@pytest.mark.parametrize(
    ("grid", "advice"),
    [(twt.Grid(1.2, 5), twt.Grid(1.2, 4)), (twt.Grid(1.0, 10), twt.Grid(1.2, 4))],
    ids=["between samples", "past the end"],
)
def test_ticks_off_the_grid_are_refused_with_a_grid_that_fits(grid, advice):
    with pytest.raises(ValueError, match=r"'b' takes only whole steps of 0\.3.*Grid\(1\.2, 4\)"):
        twt.solve(pair(lag, step=0.3), grid)
    assert twt.solve(pair(lag, step=0.3), advice).successful


@pytest.mark.parametrize("steps_in_a_tick", [1, 5])
@pytest.mark.parametrize("window", [None, 7])
def test_a_sampled_controller_is_exact(steps_in_a_tick, window):
    system, exact = sampled_loop(0.25)
    solution = twt.solve(system, twt.Grid(3.0, 12 * steps_in_a_tick), window=window)
    assert solution["plant.y"] == pytest.approx(exact(solution.ts), abs=1e-5)


@pytest.mark.parametrize("resumable", [True, False])
@pytest.mark.parametrize("convention", ["linear", "nearest", "start"])
def test_a_thermostat_switches_near_its_closed_form(convention, resumable):
    calls = []
    system = thermostat(
        wrap=lambda run: recording(run, calls), convention=convention, resumable=resumable
    )
    solution = twt.solve(system, grid := twt.Grid(3.0, 600))
    assert set(np.concatenate([us for _, us in calls]).ravel()) == {0.3, 2.7}
    found = solution.ts[1:][np.diff(solution["switch.heat"]) != 0]
    expected = thermostat_exactly(3.0)
    # A switch is up to two steps late, and the overshoot delays the next as much again.
    assert (abs(found - expected[: len(found)]) < 4 * grid.dt * np.arange(1, len(found) + 1)).all()
    assert len(found) >= len(expected) - 1 > 3


@pytest.mark.parametrize("resumable", [True, False])
def test_a_thermostat_on_a_plant_with_a_longer_step(resumable):
    for steps in range(40, 50):
        step = 1 / steps
        system = thermostat(step=step, resumable=resumable)
        ys = twt.solve(system, twt.Grid(3.0, 9 * steps))["plant.y"]
        # The plant sees a switch up to two of its steps late, and moves at up to 1.2 meanwhile.
        assert 1 - 2.4 * step < ys.min() < 1 and 1.5 < ys.max() < 1.5 + 2.4 * step


def test_the_advised_grid_fits_every_step():
    a, b = (twt.BlackBox(lag, "linear", **PORTS, step=step) for step in (0.02, 0.03))
    system = twt.connect({"a": a, "b": b}, {"a.u": "b.y", "b.u": "a.y"}, {"a": 1.0, "b": 0.0})
    with pytest.raises(ValueError, match=r"Use twt\.Grid\(1\.02, 102\)"):
        twt.solve(system, twt.Grid(1.0, 100))
    solution = twt.solve(system, twt.Grid(1.02, 102))
    assert solution["a.y"] == pytest.approx((1 + np.exp(-2 * solution.ts)) / 2, abs=5e-4)


def test_a_held_value_does_not_act_before_its_jump():
    def timer(ts, x0, us, params):
        return 1.0 + 2 * (ts[:, None] > 0.399), None

    modules = {
        "timer": twt.BlackBox(timer, "start", inputs=0, outputs=["y"], discrete=["y"]),
        "lag": twt.BlackBox(lag, "linear", **PORTS),
        "echo": twt.BlackBox(lambda ts, x, us, p: (us, x), "linear", feedthrough=True, **PORTS),
    }
    system = twt.connect(modules, {"lag.u": "timer.y", "echo.u": "timer.y"}, {"lag": 1.0})
    solution = twt.solve(system, twt.Grid(1.0, 25))
    exact = 1 - 2 * np.expm1(-np.maximum(solution.ts - 0.4, 0))
    assert solution["lag.y"] == pytest.approx(exact, abs=1e-6)
    assert solution["echo.y"].tolist() == solution["timer.y"].tolist()


def test_discrete_outputs_under_a_coupling_function():
    seen = set()

    def run(ts, x, us, params):
        """Each counts up once its neighbour has caught up."""
        seen.update(us.ravel())
        counts = [x]
        for neighbour in us[:-1, 0]:
            counts.append(counts[-1] + 2 * (neighbour >= counts[-1]))
        return np.array(counts)[:, None], counts[-1]

    box = twt.BlackBox(run, "start", inputs=1, outputs=["n"], discrete=["n"], y0=1)
    system = twt.System(box, [1, 2], None, lambda t, ys: ys[::-1])
    ys = twt.solve(system, twt.Grid(1.0, 30)).ys[..., 0]
    assert ys[:, -2:].tolist() == [[31, 31], [30, 32]]
    assert seen <= set(ys.ravel())


def test_a_switch_that_chatters_is_named():
    def relay(ts, x0, us, params):
        return 1.0 * (us < 0.5), None

    box = twt.BlackBox(relay, "linear", feedthrough=True, discrete=["y"], **PORTS)
    with pytest.raises(twt.SolveError, match=r"discrete output 'relay\.y' switches back and forth"):
        twt.solve(twt.connect({"relay": box}, {"relay.u": "relay.y"}), twt.Grid(1.0, 10))


def test_a_subclass_keeps_a_step_of_its_own():
    class Simulator(twt.BlackBox):
        def __init__(self):
            super().__init__(lambda ts, x0, us, p: (self.step(ts), None), "start", **PORTS)
            self.discrete = True

        def step(self, ts):
            return ts[:, None] ** 2

    solution = twt.solve(twt.connect({"s": Simulator()}, {"s.u": 0}), twt.Grid(2.0, 2))
    assert solution["s.y"].tolist() == [0, 1, 4]


def picky(run, accepts):
    def checked(ts, x0, us, params):
        if not accepts(ts, us):
            raise twt.StepRejected("Not that.")
        return run(ts, x0, us, params)

    return checked


@pytest.mark.parametrize(
    "accepts",
    [lambda ts, us: len(ts) < 4, lambda ts, us: (us > 0.4).all()],
    ids=["a shorter window", "a better first guess"],
)
def test_a_rejection_is_retried(accepts):
    system, grid = pair(picky(lag, accepts)), twt.Grid(1.0, 50)
    solution = twt.solve(system, grid)
    assert solution["a.y"] == pytest.approx((1 + np.exp(-2 * solution.ts)) / 2, abs=1e-4)
    with ThreadPoolExecutor(2) as threads:
        assert twt.solve(system, grid, executor=threads)["a.y"].tolist() == solution["a.y"].tolist()


def test_an_algebraic_loop_retreats_from_a_rejected_iterate():
    """`y = -3 ln y`, whose first sweep from 2 is negative. Its root is 3 W(1/3)."""
    run = picky(lambda ts, x, us, p: (-3 * np.log(us), x), lambda ts, us: (us > 0).all())
    box = twt.BlackBox(run, "linear", feedthrough=True, y0=2, **PORTS)
    y = twt.solve(twt.connect({"g": box}, {"g.u": "g.y"}), twt.Grid(1.0, 4))["g.y"]
    assert y + 3 * np.log(y) == pytest.approx(0, abs=1e-5)


def test_a_rejection_of_the_solution_says_so():
    with pytest.raises(twt.StepRejected, match=r"Not that.\s.*converged solution causes") as caught:
        twt.solve(pair(picky(lag, lambda ts, us: (us > 0.7).all())), twt.Grid(1.0, 100))
    assert caught.value.partial.ts[-1] == pytest.approx(-math.log(0.4) / 2, abs=0.01)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"step": -1}, "`step` must be a positive number"),
        ({"step": math.inf}, "`step` must be a positive number"),
        ({"discrete": "y"}, r"list of outputs' names, such as \['y'\]"),
        ({"discrete": ["Y"]}, "no output. Did you mean 'y'"),
    ],
)
def test_bad_declarations(declared, message):
    with pytest.raises(ValueError, match=message):
        twt.BlackBox(lag, "linear", **PORTS, **declared)
