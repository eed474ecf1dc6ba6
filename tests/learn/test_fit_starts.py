"""`fit` on recordings that start anywhere or repeat each other, and the `x0` of a fitted model."""

import jax
import numpy as np
import pytest
from scipy import signal

import twt
from twt.learn._causal.training import store

NAMES = {"inputs": ["u"], "outputs": ["y"]}
TS = np.arange(300.0)
GRID = twt.Grid(TS[-1], len(TS) - 1)
QUICK = twt.learn.Recipe(steps=4, width=8, blocks=1)


def levels(seed):
    return np.repeat(np.random.default_rng(seed).uniform(0, 100, 20), 15)


def heater(seed, start):
    u = levels(seed)
    return u, 21 + signal.dlsim(([[59 / 60]], [[0.01]], [[1]], [[0]], 1), u, x0=start - 21)[1][:, 0]


def fit(runs, recipe=QUICK, x0=None, **options):
    us, ys = zip(*runs, strict=True)
    runs = twt.learn.Runs([TS[: len(u)] for u in us], us, ys, x0, **NAMES)
    return twt.learn.fit(runs, recipe, progress=False, **options)


def solve(model, u, x0=None, *operator):
    system = twt.connect({"m": model}, {"m.u": twt.Signal(TS, u)}, x0={"m": x0})
    return twt.solve(system, GRID, *operator)["m.y"]


def error(model, u, y, *arguments):
    return np.sqrt(np.mean((solve(model, u, *arguments) - y) ** 2)) / y.std()


@pytest.fixture(scope="module")
def single():
    return fit([heater(0, 60.0)])


@pytest.mark.parametrize("x0", [[30.0], 30.0, {"y": 30.0}])
def test_one_recording_that_is_never_at_rest(single, x0):
    assert error(single, *heater(1, 30.0), x0) < 0.01


@pytest.mark.parametrize("spacing", [6, 0], ids=["anywhere", "alike"])
def test_a_solve_starts_from_its_x0_wherever_the_runs_did(spacing):
    model = fit([heater(n, 25.0 + spacing * n) for n in range(8)])
    assert error(model, *heater(9, 66.0), [66.0]) < 0.02
    assert model.held_out.median < 0.01


def test_the_gradient_by_x0_decays_at_the_modules_rate(single):
    found = jax.grad(lambda x0: solve(single, levels(1), x0)[60])(np.array([40.0]))
    np.testing.assert_allclose(found, (59 / 60) ** 60, rtol=0.02)


def test_a_stored_model_starts_from_x0(stored):
    model = twt.learn.load(stored.with_name("surrogate-format-4.safetensors"))
    assert error(model, *heater(1, 30.0), [30.0]) < 0.01


def test_saving_keeps_the_model(single, tmp_path):
    single.save(tmp_path / "m")
    loaded = twt.learn.load(tmp_path / "m")
    np.testing.assert_array_equal(solve(loaded, levels(1), 30.0), solve(single, levels(1), 30.0))


def test_an_x0_of_another_size_is_ignored_with_a_warning(single):
    with pytest.warns(UserWarning, match=r"`x0` is ignored.*values of \['y'\]"):
        found = solve(single, levels(1), [1.0, 2.0])
    np.testing.assert_array_equal(found, solve(single, levels(1)))


def test_a_released_model_says_that_it_ignores_x0(stored):
    model = twt.learn.load(stored.with_name("surrogate-fitted-format-2.safetensors"))
    assert error(model, *heater(9, 25.0)) < 0.01
    with pytest.warns(UserWarning, match="`x0` is ignored.*Fit it again"):
        solve(model, levels(9), [66.0])


def test_an_x0_that_never_varied_is_ignored_with_a_warning():
    model = fit([heater(n, 25.0) for n in range(4)], x0=np.full((4, 1), 4.0))
    assert error(model, *heater(9, 25.0), [4.0]) < 0.01
    with pytest.warns(UserWarning, match=r"`x0\[0\]` is ignored.*did not vary"):
        solve(model, levels(9), [5.0])


def test_another_modules_state_is_not_taken_for_the_outputs():
    """The box counts from 21 degrees."""
    model = fit([heater(n, 21.0) for n in range(4)])
    box = twt.BlackBox(lambda ts, x, us, p: (21 + 0 * us, x), "start", **NAMES)
    with pytest.warns(UserWarning, match="`x0` is ignored.*far from any recorded"):
        assert error(box, *heater(9, 21.0), [0.0], {"m": model}) < 0.01


def test_a_copy_is_left_out():
    u, y = heater(0, 21.0)
    with pytest.warns(UserWarning, match="Run 1 is a copy of run 0"):
        assert fit([(u, y), (u, y.round(4))]).runs == 1


@pytest.mark.slow
def test_repeats_are_not_held_out_against_each_other():
    """The output is a function of time. A model that has seen a repeat would know it by heart."""
    rng = np.random.default_rng(0)
    runs = [(levels(n), rng.normal(size=20).repeat(15).cumsum()) for n in range(3)]
    repeats = [(u + rng.normal(size=300), y + rng.normal(size=300) / 5) for u, y in runs * 4]
    with pytest.warns(UserWarning, match="do not identify"):
        fit(repeats, twt.learn.Recipe(steps=2000))


def test_steps_of_nearly_the_same_height_are_no_repeats():
    us = np.linspace(0, 1, 100)[:, None] * (TS[:30] > 5)
    assert fit([(u, signal.lfilter([0, 0.1], [1, -0.9], u)) for u in us]).held_out.median < 0.01


def test_a_single_recording_cannot_show_what_x0_does():
    with pytest.raises(ValueError, match="Leave out `x0`"):
        fit([heater(0, 60.0)], x0=[[60.0]])


def tank(seed, level):
    u, ys = 0.5 + levels(seed) / 70, [level]
    for inflow in u[:-1]:
        ys.append(ys[-1] + (inflow - np.sqrt(ys[-1])) / 8)
    return u, np.array(ys)


@pytest.mark.slow
def test_a_nonlinear_module_from_one_noisy_recording_with_the_defaults():
    u, y = tank(0, 2.0)
    model = fit([(u, y + np.random.default_rng(0).normal(size=300) * y.std() / 100)], None)
    assert error(model, *tank(1, 0.5), [0.5]) < 0.05


@pytest.mark.slow
def test_an_interrupted_fit_resumes_to_the_same_model(tmp_path, monkeypatch):
    recipe, saved, save = twt.learn.Recipe(steps=40, width=8), [], store.Store.save_descent

    def interrupt(self, problem, step, state):
        save(self, problem, step, state)
        saved.append(step)
        if len(saved) == 2:
            raise KeyboardInterrupt

    expected = solve(fit([tank(0, 2.0)], recipe), levels(1) / 50)
    monkeypatch.setattr(store.Store, "save_descent", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit([tank(0, 2.0)], recipe, checkpoint=tmp_path / "c")
    resumed = fit([tank(0, 2.0)], recipe, checkpoint=tmp_path / "c")
    assert saved == sorted(saved)
    np.testing.assert_array_equal(solve(resumed, levels(1) / 50), expected)
