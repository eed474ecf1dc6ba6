"""A surrogate of the causal form, as an operator, as a module and as a file."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import plants
import pytest
from plants import LOSSES, ROOMS_GRID, miss, rooms, rooms_exact

import twt

TS = np.linspace(0, 4, 41)


def test_it_solves_the_system_with_no_run(room):
    solution = twt.solve(rooms(lambda *arguments: 1 / 0), ROOMS_GRID, room)
    assert miss(solution.ys, rooms_exact()) < 0.003
    assert solution.stats["runs"] == 0


@pytest.mark.parametrize("options", [{"window": 5}, {"window": 40}, {"solver": twt.Newton()}])
def test_any_window_and_solver_serve(room, options):
    found, usual = (twt.solve(rooms(), ROOMS_GRID, room, **each).ys for each in (options, {}))
    assert miss(found, usual) < 1e-4


def test_later_inputs_leave_earlier_outputs_alone(room):
    us = np.sin(TS)[:, None]
    respond = jax.jit(lambda us: room(None, TS, 0.5, us, {"loss": 1.0})[0])
    first, second = respond(us), respond(us + (TS > 2)[:, None])
    np.testing.assert_array_equal(first[TS <= 2], second[TS <= 2])
    assert second[-1] - first[-1] == pytest.approx(1 - np.exp(-1.95), rel=0.01)


@pytest.mark.slow
def test_it_gives_gradients_through_a_box(room):
    def total(losses, exchange):
        system = rooms(losses=losses, exchange=exchange)
        return jnp.sum(twt.solve(system, ROOMS_GRID, room).ys[0] ** 2)

    def exact(p):
        return np.sum(rooms_exact(p[:3], p[3])[0] ** 2)

    point = np.append(LOSSES, 1.0)
    expected = [(exact(point + h) - exact(point - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    found = np.hstack(jax.jit(jax.grad(total, (0, 1)))(jnp.asarray(LOSSES), 1.0))
    np.testing.assert_allclose(found, expected, rtol=0.03)


def test_a_multiple_of_the_step_serves_and_another_step_is_refused(room):
    assert miss(twt.solve(rooms(), twt.Grid(4.0, 20), room).ys, rooms_exact()[:, ::2]) < 0.01
    with pytest.raises(ValueError, match=r"step of 0\.1.*steps=40"):
        twt.solve(rooms(), twt.Grid(4.0, 50), room)


@pytest.mark.parametrize(
    ("params", "message"),
    [({"los": LOSSES}, r"needs a number for `params\.loss`"), ({"loss": 1, "wall": 2}, "ignore")],
)
def test_other_parameters_are_refused(room, params, message):
    with pytest.raises(ValueError, match=message):
        twt.solve(dataclasses.replace(rooms(), params=params), ROOMS_GRID, room)


def test_a_file_gives_the_same_answer(room, tmp_path):
    room.save(tmp_path / "w")
    loaded = twt.learn.load(tmp_path / "w")
    np.testing.assert_array_equal(*(twt.solve(rooms(), ROOMS_GRID, s).ys for s in (room, loaded)))
    for name in ("recipe", "coverage", "held_out", "output_errors", "runs", "inputs"):
        assert getattr(loaded, name) == getattr(room, name)


def test_a_file_of_format_2_loads(stored):
    loaded = twt.learn.load(stored.with_name("surrogate-format-2.safetensors"))
    assert miss(twt.solve(rooms(), ROOMS_GRID, loaded).ys, rooms_exact()) < 0.003


@pytest.mark.slow
def test_it_finds_a_sharp_resonance():
    rng, ts = np.random.default_rng(0), np.linspace(0, 9, 301)
    us = rng.normal(size=(7, 301, 1))
    ys = np.array([plants.two_storeys(ts, np.zeros(4), u, {"stiffness": 100})[0] for u in us])
    frame = twt.learn.fit(twt.learn.Runs(ts, us[1:], ys[1:]), progress=False)
    assert miss(frame(None, ts, None, us[0], None)[0], ys[0]) < 1e-3
