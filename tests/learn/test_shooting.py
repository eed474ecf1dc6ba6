"""The whole-trajectory form with `segments`."""

import dataclasses
import re
import shutil

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import twt
from twt.learn import Recipe, train
from twt.learn._shooting.shear import fit_shear
from twt.learn._shooting.taper import taper
from twt.learn._storage import container
from twt.learn._windowed.data.examples import Examples
from twt.learn._windowed.training import rounds

SEGMENTS = Recipe(window=5, basis=twt.Chebyshev(4), width=12, blocks=1, steps=400, batch=64)
# The guess is all but untrained, so any accuracy comes from the layers.
RECIPE = Recipe(buffered=0, width=4, blocks=1, steps=30, batch=64, segments=SEGMENTS)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def file(stored):
    return stored.with_name("surrogate-format-3.safetensors")


@pytest.mark.slow
def test_an_interrupted_run_resumes_in_the_second_network(system, grid, tmp_path, monkeypatch):
    advance, calls = rounds.advance, []

    def interrupted_once(state, pool, order, first, last, recipe, key):
        calls.append((recipe.window, int(first)))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return advance(state, pool, order, first, last, recipe, key)

    monkeypatch.setattr(rounds, "advance", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        train(system, grid, RECIPE, checkpoint=tmp_path / "checkpoint")
    trained = train(system, grid, RECIPE, checkpoint=tmp_path / "checkpoint")
    assert calls[:5] == [(40, 0), (40, 25), (5, 0), (5, 25), (5, 25)]
    assert trained.window == grid.steps and trained.held_out.median < 0.01

    trained.save(tmp_path / "weights")
    assert eqx.tree_equal(twt.learn.load(tmp_path / "weights"), trained)


@pytest.mark.slow
def test_a_checkpoint_of_format_3_resumes(system, grid, stored, tmp_path):
    path = shutil.copy(stored.with_name("checkpoint-format-3.safetensors"), tmp_path)
    assert train(system, grid, RECIPE, checkpoint=path).held_out.median < 0.01


def test_format_3_solves_its_forced_system_and_differentiates_it(file, system, grid):
    def outputs(rate, solve, *operator):
        ys = solve(eqx.tree_at(lambda s: s.params["rate"], system, rate), grid, *operator).ys
        return jnp.mean(ys**2), ys

    differentiate = jax.grad(outputs, has_aux=True)
    found = differentiate(system.params["rate"], twt.solve, twt.learn.load(file))
    truth = differentiate(system.params["rate"], twt.integrate)
    assert error(found[1], truth[1]) < 0.01 and error(found[0], truth[0]) < 0.05


@pytest.mark.slow
def test_the_oscillators_derivative_is_that_of_its_values():
    surrogate, grid = twt.systems.surrogate("van-der-pol-whole"), twt.Grid(t1=30.0, steps=1500)
    drive = surrogate.basis.encode(jnp.sin(grid.ts()))[:, None]

    def respond(size):
        return surrogate(
            None, grid.ts(), jnp.array([1.0, 0.5]), size * drive, {"k": 1.0, "mu": 3.0}
        )

    with_slope = jax.jit(lambda size: jax.jvp(lambda size: respond(size)[0], (size,), (1.0,)))
    (below, _), (_, slope), (above, _) = (with_slope(0.5 + h) for h in (-1e-5, 0.0, 1e-5))
    assert error(slope, (above - below) / 2e-5) < 1e-6


def test_no_loop_runs_over_the_steps_or_the_segments():
    def depth(jaxpr):
        text = str(jaxpr)  # from JAX 0.12, only this shows what is inside a `custom_root`
        assert "while[" not in text
        return max(map(int, re.findall(r"\blength=(\d+)", text)))

    arguments = jnp.zeros(1501), jnp.ones(2), jnp.zeros((256, 1)), {"k": 1.0, "mu": 1.0}
    surrogate = twt.systems.surrogate("van-der-pol-whole")
    assert depth(jax.make_jaxpr(lambda *a: surrogate(None, *a))(*arguments)) == 20


def test_the_taper_keeps_a_smooth_waveform_and_the_past_of_a_jump():
    basis, ts = twt.Chebyshev(256), np.linspace(0, 30, 1501)
    coefficients = basis.encode(jnp.stack([np.sin(5 * ts), 1.0 * (ts > 20)], axis=1))
    cut, faded = (basis.decode(ys, 1501) for ys in (coefficients, taper(basis, coefficients)))
    assert np.abs(faded[:, 0] - np.sin(5 * ts)).max() < 1e-6
    assert np.abs(faded[ts < 10, 1]).max() < np.abs(cut[ts < 10, 1]).max() / 10


def test_the_shear_finds_lienards_variable():
    rng, h = np.random.default_rng(0), 1e-3
    x, v, u, mu = rng.uniform([-2, -2, -2, 1], [2, 2, 2, 5], (2000, 4)).T
    x0, rate = np.stack([x, v], 1), np.stack([v, mu * (1 - x**2) * v - x + u], 1)
    shear = fit_shear(Examples(x, x0, {"mu": mu}, u[:, None, None], None, x0 + h * rate))

    def slow(x):
        return shear.apply(jnp.array([x, 0.0]), {"mu": 4.0})[1] / shear.scale[1]

    assert slow(1.0) - slow(0.0) == pytest.approx(4 * (1 / 3 - 1), rel=0.02)
    state, params = jnp.array([1.5, -0.7]), {"mu": 2.0}
    assert shear.invert(shear.apply(state, params), params) == pytest.approx(state)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"segments": 5}, "`segments` must be a twt.learn.Recipe"),
        ({"segments": Recipe(substeps=2)}, "Leave `substeps` out of `segments`"),
        ({"segments": RECIPE}, "Leave `buffered` out"),
        ({"segments": Recipe(window=7)}, "must divide the grid's 40 steps"),
        ({"segments": Recipe(window=40)}, "segments a part of them"),
        ({"window": 20}, "`window` must be the grid's 40 steps"),
        ({"form": "causal"}, "no use for `segments`"),
    ],
)
def test_a_recipe_that_cannot_work_is_refused(system, grid, fields, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train(system, grid, dataclasses.replace(RECIPE, **fields))


@pytest.mark.parametrize("window", [7, 40])
def test_segments_that_do_not_fill_the_grid_are_refused(file, tmp_path, window):
    header, arrays = container.read(file, "surrogate")
    header["recipe"]["segments"]["window"] = window
    container.write(tmp_path / "false", "surrogate", header, arrays)
    with pytest.raises(ValueError, match=r"Cannot load.*do not f"):
        twt.learn.load(tmp_path / "false")
