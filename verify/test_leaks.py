"""A box that loses a little at each new window, in a loop that adds the losses up."""

import dataclasses

import numpy as np
import pytest

import twt
import twt_verify

GRID = twt.Grid(20.0, 400)


def integrator(rate, dead_time=0.0, remembers=False):
    def run(ts, state, us, params):
        x, past = state
        known = np.vstack([past if remembers else past[:0], np.column_stack([ts, us])])
        inputs, xs = np.interp(ts - dead_time, *known.T), [x]
        for h, before, after in zip(np.diff(ts), inputs, inputs[1:], strict=False):
            xs.append(x := x + h * rate(x + h * rate(x, before) / 2, (before + after) / 2))
        return np.array(xs)[:, None], (x, known[:-1][known[:-1, 0] > ts[-1] - 1])

    return twt.BlackBox(run, "linear", inputs=["u"], outputs=["y"])


def loop(dead_time, remembers=False):
    modules = {
        "pipe": integrator(lambda x, u: u - 0.4 * x, dead_time, remembers),
        "pump": integrator(lambda x, u: -2 * u),
    }
    x0 = {"pipe": (1.0, np.zeros((0, 2))), "pump": (0.0, np.zeros((0, 2)))}
    return twt.connect(modules, {"pipe.u": "pump.y", "pump.u": "pipe.y"}, x0=x0)


def true_error(dead_time):
    """Against the leapfrog method, with a step that divides the dead time."""
    h, a, b = 0.001, [1.0], [-0.001]  # `b` is half a step ahead
    for n in range(20_000):
        late = n - round(dead_time / h)
        a.append((a[-1] * (1 - 0.2 * h) + h * (b[late] if late >= 0 else 0)) / (1 + 0.2 * h))
        b.append(b[-1] - 2 * h * a[-1])
    exact = np.array(a[::50])
    return np.linalg.norm(twt.solve(loop(dead_time), GRID)["pipe.y"] - exact) / (
        np.linalg.norm(exact - exact.mean())
    )


@pytest.mark.parametrize("dead_time", [0.07, 0.1])
def test_a_dead_time_that_is_not_in_the_state(dead_time):
    report = twt_verify.verify(twt_verify.Case(loop(dead_time), GRID, tolerance=0.01))
    (found,) = (each for each in report.findings if each.status == "fail")
    assert (found.name, found.cause) == ("windows_agree", "handover")
    assert "odule 'pipe'" in found.message and "pump'" not in found.message
    assert found.value == pytest.approx(true_error(dead_time), rel=0.25)


def test_the_same_to_a_tolerance():
    case = twt_verify.Case(loop(0.05), GRID, tolerance=0.01, adaptive=True)
    assert twt_verify.verify(case).causes[0] == "handover"


@pytest.mark.parametrize("window", [1, 400])
def test_any_window_is_judged_by_its_own_losses(window):
    case = twt_verify.Case(loop(0.05), twt.Grid(5.0, 100), window=min(window, 100), tolerance=0.01)
    report = twt_verify.verify(case, select="windows_agree")
    assert bool(report.causes) == (window == 1)


@pytest.mark.parametrize(("dead_time", "remembers"), [(0.1, True), (0.02, False)])
def test_no_loss_or_a_harmless_one_passes(dead_time, remembers):
    assert remembers or true_error(dead_time) < 0.01
    report = twt_verify.verify(twt_verify.Case(loop(dead_time, remembers), GRID, tolerance=0.01))
    assert report.passed, report


def test_a_box_that_fails_in_longer_windows_is_judged_in_shorter_ones():
    system = loop(0.1)
    pipe = system.dynamics["pipe"]

    def run(ts, x0, us, params):
        if not us.any() and ts[-1] > 1:  # the first guess of a long window
            raise ZeroDivisionError
        return pipe.run(ts, x0, us, params)

    boxes = system.dynamics | {"pipe": twt.BlackBox(run, "linear", inputs=["u"], outputs=["y"])}
    case = twt_verify.Case(dataclasses.replace(system, dynamics=boxes), GRID, tolerance=0.01)
    assert twt_verify.verify(case, select="windows_agree").causes == ["handover"]
