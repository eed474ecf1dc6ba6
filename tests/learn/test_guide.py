"""`guide=` changes the cost of a solve, and never its answer."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import plants
import pytest
from plants import ROOMS_GRID, rooms
from simulators import lag, stepper

import twt

TIGHT = twt.Anderson(rtol=1e-10, memory=20)


def solve(system, **options):
    return twt.solve(system, ROOMS_GRID, **options)


def assert_exact(solution, system):
    assert solution.successful and solution.residual < 1e-6
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=2e-5),
        solution.ys,
        solve(system, solver=TIGHT).ys,
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("resumable", [True, False])
def test_a_good_guide_needs_few_runs(room, resumable):
    calls = []
    system = rooms(lambda *a: calls.append(a) or plants.room(*a), resumable=resumable)
    solution = solve(system, guide=room)
    assert solution.stats["runs"] == len(calls) <= 3 * 3
    assert_exact(solution, system)
    assert solution.x1 == (solution.ys[:, -1, 0].tolist() if resumable else solve(system).x1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The guide is not used")
@pytest.mark.parametrize("resumable", [True, False])
@pytest.mark.parametrize(
    "field",
    [
        lambda t, x, u, p: u - 1.2 * p["loss"] * x,
        lambda t, x, u, p: u - x**3,
        lambda t, x, u, p: 5 * (u - x),
        lambda t, x, u, p: -0.3 * u - x,
    ],
)
def test_the_guide_of_another_module_costs_little(room, field, resumable):
    run = stepper(field)
    system = rooms(lambda ts, x0, *a: run(ts, np.reshape(x0, 1), *a), resumable=resumable)
    solution = solve(system, guide=room)
    assert_exact(solution, system)
    assert solution.stats["runs"] <= 1.5 * solve(system).stats["runs"]


@pytest.mark.slow
@pytest.mark.parametrize("spoil", [lambda w: w * np.nan, np.zeros_like, lambda w: 1 - 3 * w])
def test_a_guide_with_useless_weights_costs_little(room, spoil):
    network = jax.tree.map(spoil, room.model.network)
    guide = jax.tree.unflatten(
        jax.tree.structure(room), jax.tree.leaves(dataclasses.replace(room.model, network=network))
    )
    with pytest.warns(UserWarning, match="The guide is not used"):
        solution = solve(rooms(), guide=guide)
    assert_exact(solution, rooms())
    assert solution.stats["runs"] <= 1.5 * solve(rooms()).stats["runs"]


def heated(target, **declared):
    modules = {
        "room": rooms(**declared).dynamics,
        "heater": twt.BlackBox(lag, "linear", inputs=["u"], outputs=["y"]),
        "thermostat": twt.Dynamics(
            None,
            lambda t, x, u, p: u[:1] - u[1:],
            inputs=["a", "b"],
            outputs=["y"],
            feedthrough=True,
        ),
    }
    wires = {
        "room.heat": "heater.y",
        "heater.u": "thermostat.y",
        "thermostat.a": target,
        "thermostat.b": "room.temperature",
    }
    return twt.connect(
        modules, wires, x0={"room": 0.5, "heater": 0.0}, params={"room": {"loss": 1.0}}
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("resumable", [True, False])
@pytest.mark.parametrize("target", [2.0, twt.Signal([0, 1, 1, 4], [1, 1, 3, 3])])
def test_some_types_may_have_no_guide(room, target, resumable):
    system = heated(target, resumable=resumable)
    assert_exact(solve(system, guide={"room": room}), system)


def test_an_executor_gives_the_same_answer(room):
    with ThreadPoolExecutor(2) as pool:
        found = solve(rooms(), guide=room, executor=pool)
    np.testing.assert_array_equal(found.ys, solve(rooms(), guide=room).ys)


def test_an_error_of_the_box_is_raised(room):
    with pytest.raises(ZeroDivisionError), pytest.warns(UserWarning, match="ZeroDivisionError"):
        solve(rooms(lambda *arguments: 1 / 0), guide=room)


def test_a_guide_that_raises_is_given_up_with_a_warning(room, monkeypatch):
    def broken(*arguments):
        raise KeyError("no such layer")

    monkeypatch.setattr("twt._solve.equations.Equations.run_all", broken)
    with pytest.warns(UserWarning, match="not used.*KeyError: 'no such layer'") as caught:
        solution = solve(rooms(), guide=room)
    assert [warning.filename for warning in caught] == [__file__]
    assert_exact(solution, rooms())


def test_so_is_one_that_does_not_know_the_box(room):
    system = rooms(lambda ts, *a: (np.sin(20 * ts)[:, None], 0.0))
    with pytest.warns(UserWarning, match="not used.*more than 50%"):
        assert_exact(solve(system, guide=room), system)


def test_a_guide_for_an_unknown_type_is_refused(room):
    with pytest.raises(ValueError, match="rom"):
        solve(heated(1.0), guide={"rom": room})
