"""A solve with black boxes says why it failed, and keeps the windows before."""

import equinox as eqx
import jax
import numpy as np
import pytest
import simulators
from simulators import lag

import twt

GRID = twt.Grid(1.0, 100)


def pair(run, **options):
    """Two lags that feed each other: `a.y` is `(1 + exp(−2t)) / 2`."""
    modules = {
        "a": twt.BlackBox(lag, "linear", inputs=["u"], outputs=["y"]),
        "b": twt.BlackBox(run, "linear", inputs=["u"], outputs=["y"], **options),
    }
    return twt.connect(modules, {"a.u": "b.y", "b.u": "a.y"}, {"a": 1.0, "b": 0.0})


def assert_first_half(partial):
    assert partial.ts[-1] == 0.5
    np.testing.assert_allclose(partial["a.y"], (1 + np.exp(-2 * partial.ts)) / 2, atol=1e-5)
    assert partial.x1["a"] == [partial["a.y"][-1]]


def test_an_exception_reaches_the_caller_as_it_is():
    with pytest.raises(ZeroDivisionError, match="the valve is shut") as caught:
        twt.solve(pair(simulators.lag_that_raises), GRID, throw=False)
    assert caught.value.__notes__ == ["Raised by module 'b' in window 5 (t = 0.5 to 0.6)."]
    assert_first_half(caught.value.partial)


def test_an_interrupt_keeps_the_finished_windows():
    def run(ts, *arguments):
        if ts[-1] > 0.5:
            raise KeyboardInterrupt
        return lag(ts, *arguments)

    with pytest.raises(KeyboardInterrupt) as caught:
        twt.solve(pair(run), GRID)
    assert_first_half(caught.value.partial)


def test_nan_names_the_module_and_reaches_no_other():
    def run(ts, x0, us, params):
        assert np.isfinite(us).all()
        ys, x1 = lag(ts, x0, us, params)
        return np.where(ts[:, None] > 0.5, np.nan, ys), x1

    with pytest.raises(eqx.EquinoxRuntimeError, match="Module 'b' returned NaN") as caught:
        twt.solve(pair(run), GRID)
    assert_first_half(caught.value.partial)
    solution = twt.solve(pair(run), GRID, throw=False)
    assert solution.result == twt.RESULTS.nonfinite
    assert solution.stats["failed_window"] == 5
    assert np.isnan(solution["a.y"]).tolist() == [False] * 51 + [True] * 50


def test_a_noise_floor_is_named_and_its_remedy_works():
    rng = np.random.default_rng(0)

    def run(*arguments):
        ys, x1 = lag(*arguments)
        return ys * (1 + 1e-4 * rng.standard_normal(ys.shape)), x1

    with pytest.raises(twt.SolveError, match=r"noise floor of the output 'b\.y'.*rtol=0\.001"):
        twt.solve(pair(run), GRID)
    assert twt.solve(pair(run), GRID, throw=False).result == twt.RESULTS.stalled
    assert twt.solve(pair(run), GRID, solver=twt.Anderson(rtol=1e-3)).successful


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize(
    "output",
    [lambda u: u + 1, lambda u: u**2 + 1, lambda u: np.where(u > 0, -1.0, 1.0)],
    ids=["singular", "complex roots", "relay"],
)
def test_a_loop_without_a_solution(output, rtol):
    box = twt.BlackBox(
        lambda ts, x0, us, p: (output(us), None), "linear", inputs=1, outputs=1, feedthrough=True
    )
    system = twt.connect({"g": box}, {"g.u[0]": "g.y[0]"})
    with pytest.raises(twt.SolveError, match=r"algebraic loop.*through 'g'") as caught:
        twt.solve(system, GRID, solver=twt.Anderson(rtol=rtol))
    assert caught.value.partial.ts.size == 0


def test_too_few_steps():
    solution = twt.solve(pair(lag), GRID, solver=twt.Picard(max_steps=0), throw=False)
    assert solution.result == twt.RESULTS.max_steps_reached


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda ts: np.zeros((len(ts), 1)), "a pair"),
        (lambda ts: (np.zeros(len(ts)), None), r"shape \(11, 1\), got \(11,\)"),
        (lambda ts: (np.zeros((len(ts) - 1, 1)), None), "the first included"),
        (lambda ts: (1j * ts[:, None], None), "real numbers"),
        (lambda ts: (None, None), "real numbers"),
    ],
)
def test_a_wrong_return_value(returned, message):
    with pytest.raises(ValueError, match=f"module 'b' must return.*{message}"):
        twt.solve(pair(lambda ts, *_: returned(ts)), GRID)


def _scaled(gain):
    box = twt.BlackBox(lag, "linear", inputs=1, outputs=1)
    return twt.solve(twt.System(box, [1.0, 0.0], None, lambda t, ys: gain * ys), GRID).ys.sum()


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.jit(lambda: twt.solve(pair(lag), GRID).ys)(),
        lambda: jax.grad(_scaled)(1.0),
        lambda: jax.grad(lambda k: twt.solve(pair(lambda ts, x, us, p: (k * us, x)), GRID))(1.0),
    ],
    ids=["jit", "grad of the coupling", "grad of a box"],
)
def test_transformations_are_refused(call):
    with pytest.raises(TypeError, match=r"cannot run under jax\.jit, jax\.grad"):
        call()


BOX = twt.BlackBox(lag, "linear", inputs=1, outputs=1)
NONE = twt.Diffusive(0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: twt.solve(pair(lag), GRID, solver=twt.Newton()), "needs derivatives"),
        (lambda: twt.solve(pair(lag), GRID, twt.RK4()), "is a black box"),
        (lambda: twt.solve(pair(lag), GRID, executor=4), "concurrent.futures.Executor"),
        (lambda: twt.solve(pair(lag), GRID, guess={"a": [[[1]]], "b": [[[1]]]}), "must be finite"),
        (lambda: twt.integrate(pair(lag), GRID), "needs the equation"),
        (lambda: twt.spectrum(pair(lag), GRID), "needs the equation"),
        (lambda: twt.System(BOX, None, None, NONE), r"\[None, None\]"),
        (lambda: twt.System(BOX, [0, 0], {"k": [1, 2, 3]}, NONE), "twt.Shared"),
        (
            lambda: twt.solve(twt.System(BOX, [0], None, lambda t, y: y.repeat(2, 1)), GRID),
            "the coupling gives it 2",
        ),
        (lambda: twt.BlackBox(lag, "linear", inputs="force", outputs=1), "list of names"),
        (lambda: twt.BlackBox(lag, "linear", inputs=["f", "f"], outputs=1), "'f' twice"),
        (lambda: twt.BlackBox(lag, "linear", inputs=1, outputs=0), "at least 1"),
        (lambda: twt.BlackBox(lag, "linear", inputs=1, outputs=1, y0=[1, 2]), "each of the 1"),
        (lambda: twt.BlackBox(lag, "hold", inputs=1, outputs=1), "nearest"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
