"""`train` on a black box: its budget of runs, and what becomes of each."""

import dataclasses
import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import plants
import pytest
from plants import ROOMS_GRID, miss, rooms, rooms_exact

import twt
from twt.learn._storage import container

RECIPE = twt.learn.Recipe(runs=12, steps=1, width=4, blocks=1)


def train(system, recipe=RECIPE, **options):
    return twt.learn.train(system, ROOMS_GRID, recipe, progress=False, **options)


def watched(calls, trouble=lambda count: None):
    def run(ts, x0, us, params):
        trouble(len(calls))
        calls.append((x0, us.copy(), params))
        return plants.room(ts, x0, us, params)

    return run


def answer(surrogate):
    return twt.solve(rooms(), ROOMS_GRID, surrogate).ys


@pytest.fixture(scope="module")
def unbroken():
    calls = []
    return train(rooms(watched(calls))), calls


def test_the_budget_is_spent_and_not_exceeded(unbroken):
    surrogate, calls = unbroken
    assert len(calls) == surrogate.runs == 12
    assert all(type(x0) is float and set(params) == {"loss"} for x0, _, params in calls)
    assert miss(answer(surrogate), rooms_exact()) < 0.02


@pytest.mark.slow
def test_the_runs_cover_inputs_that_only_the_coupling_produces():
    calls, system = [], rooms(heating=0.0, exchange=5.0)
    train(rooms(watched(calls), heating=0.0, exchange=5.0), dataclasses.replace(RECIPE, runs=30))
    ys = twt.solve(system, ROOMS_GRID).ys
    true, run = 5 * (ys.mean(0) - ys), np.array([us for _, us, _ in calls])
    assert 0.8 < run.max() / true.max() < 5 and 0.8 < run.min() / true.min() < 5


def test_no_run_is_repeated_after_an_interruption(unbroken, tmp_path):
    def interrupt(count):
        if count == 6:
            raise KeyboardInterrupt

    calls = []
    with pytest.raises(KeyboardInterrupt):
        train(rooms(watched(calls, interrupt)), checkpoint=tmp_path / "c")
    resumed = train(rooms(watched(calls)), checkpoint=tmp_path / "c")
    np.testing.assert_array_equal([c[1] for c in calls], [c[1] for c in unbroken[1]])
    np.testing.assert_array_equal(answer(resumed), answer(unbroken[0]))

    train(rooms(watched(calls)), dataclasses.replace(RECIPE, runs=15), checkpoint=tmp_path / "c")
    assert len(calls) == 15


def test_the_checkpoint_of_other_modules_is_refused_and_kept(stored, tmp_path):
    path = shutil.copy(stored.with_name("checkpoint-format-2.safetensors"), tmp_path / "c")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other modules"):
        train(rooms(losses=2 * plants.LOSSES), checkpoint=path)
    assert path.read_bytes() == before


def test_a_checkpoint_of_format_2_resumes(stored, tmp_path):
    path, calls = shutil.copy(stored.with_name("checkpoint-format-2.safetensors"), tmp_path), []
    assert miss(answer(train(rooms(watched(calls)), checkpoint=path)), rooms_exact()) < 0.02
    assert not calls


def test_runs_that_fail_are_counted():
    numbers = itertools.count()

    def run(ts, x0, us, params):
        if (number := next(numbers)) == 1:
            raise ZeroDivisionError("the valve is shut")
        return plants.room(ts, x0, us * (np.nan if number == 7 else 1), params)

    with pytest.warns(UserWarning, match="2 of 12 runs .* the valve is shut"):
        assert train(rooms(run)).failed_runs == 2


@pytest.mark.slow
@pytest.mark.parametrize("outage", [range(1, 3), range(3, 9), range(9, 12)])
def test_the_next_call_makes_the_runs_that_failed_and_no_others(outage, tmp_path):
    numbers, calls, path = itertools.count(), [], tmp_path / "c"

    def lose_the_licence(_):
        if next(numbers) in outage:
            raise ConnectionError("no licence")

    system = rooms(watched(calls, lose_the_licence))
    with pytest.warns(UserWarning, match="no licence.*same checkpoint"):
        assert train(system, checkpoint=path).failed_runs == len(outage)
    resumed = train(system, checkpoint=path)
    assert (resumed.failed_runs, len(calls)) == (0, 12)
    assert miss(answer(resumed), rooms_exact()) < 0.02


def test_the_failures_in_an_earlier_release_s_checkpoint_are_tried_again(stored, tmp_path):
    """That release stored the text of the error in place of a run."""
    released = stored.with_name("checkpoint-format-2.safetensors")
    header, arrays = container.read(released, "checkpoint")
    header["runs"]["10"] = "ConnectionError: no licence"
    kept = {name: array for name, array in arrays.items() if not name.startswith("run.10.")}
    container.write(tmp_path / "c", "checkpoint", header, kept, 2)
    calls = []
    assert train(rooms(watched(calls)), checkpoint=tmp_path / "c").failed_runs == 0
    assert len(calls) == 1


def test_a_box_that_always_fails_does_not_use_up_the_budget(tmp_path):
    calls, recipe = [], dataclasses.replace(RECIPE, runs=200)
    with pytest.raises(ValueError, match=r"All of the first .* ZeroDivisionError"):
        train(rooms(lambda *a: calls.append(a) or 1 / 0), recipe, checkpoint=tmp_path / "c")
    assert len(calls) < 20
    assert train(rooms(), checkpoint=tmp_path / "c").failed_runs == 0


def test_an_executor_gives_the_same_surrogate(unbroken):
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(answer(train(rooms(), executor=pool)), answer(unbroken[0]))


@pytest.mark.slow
def test_stated_ranges_are_covered():
    recipe = dataclasses.replace(RECIPE, runs=30, ranges={"params.loss": (0.2, 3), "heat": (-9, 9)})
    trained = {name: ends for name, *ends in train(rooms(), recipe).coverage.ranges}
    assert trained["params.loss"][1] > 2 and trained["u[0]"][0] < -5
    with pytest.raises(ValueError, match=r"params\.los'.*params\.loss"):
        train(rooms(), dataclasses.replace(RECIPE, ranges={"params.los": (0, 1)}))


@pytest.mark.slow
def test_a_module_with_an_equation_can_take_the_causal_form():
    dynamics = twt.Dynamics(lambda t, x, u, p: u - p["loss"] * x)
    system = dataclasses.replace(rooms(), dynamics=dynamics, x0=plants.STARTS[:, None])
    surrogate = train(system, dataclasses.replace(RECIPE, form="causal", runs=30))
    assert miss(twt.solve(system, ROOMS_GRID, surrogate).ys, rooms_exact()) < 0.01


def test_what_a_network_cannot_see_is_refused():
    params = {"loss": plants.LOSSES, "wall": ["brick", "wood", "brick"]}
    with pytest.raises(ValueError, match=r"params\.wall.*no number"):
        train(dataclasses.replace(rooms(), params=params))


@pytest.mark.slow
@pytest.mark.parametrize("plant", [plants.frames, plants.rods])
def test_the_defaults_learn_a_resonant_and_a_nonlinear_module(plant):
    system, grid = plant()
    surrogate = twt.learn.train(system, grid, progress=False)
    error = miss(twt.solve(system, grid, surrogate).ys, twt.solve(system, grid).ys)
    print(f"{plant.__name__}: {error:.2g}")
    assert error < 0.01
