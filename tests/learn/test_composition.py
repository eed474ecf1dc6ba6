"""`train` chooses a window that composes, measures the coupled solve, and repairs it."""

import dataclasses
import shutil
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twt
import twt_verify
from benchmarks import networks
from twt.learn import Recipe
from twt.learn._surrogate import Coupled
from twt.learn._windowed.composition import repair

GRID = twt.Grid(10.0, 100)
SMALL = Recipe(buffered=0, width=8, blocks=1, steps=200, batch=64)


def train(*arguments, **options):
    return twt.learn.train(*arguments, progress=False, **options)


def error(surrogate, system, grid):
    found = twt.solve(system, grid, surrogate, throw=False)
    true = twt.integrate(system, grid, substeps=4).ys
    return np.linalg.norm(found.ys - true) / np.linalg.norm(true) if found.successful else np.inf


def integrators(rate):
    """Over a time T, the gain of a sweep is about that of the Volterra operator, rate · 2T/π."""
    coupling = twt.Linear(rate * np.array([[0.0, 1.0], [-1.0, 0.0]]))
    return twt.System(twt.Dynamics(lambda t, x, u, p: u), [[1.0], [0.0]], None, coupling)


@pytest.mark.parametrize(("rate", "window"), [(0.3, 25), (1.0, 10)])
def test_the_window_is_the_longest_with_a_safe_gain(rate, window):
    assert twt.learn.examples(integrators(rate), GRID, 4).ts.shape == (4, window + 1)


def test_examples_are_what_an_operator_must_give(system, grid):
    data = twt.learn.examples(system, grid, 200, Recipe(window=5, perturbation=0))
    operator = jax.vmap(lambda *arguments: twt.RK4()(system.dynamics, *arguments))
    ys, x1 = operator(data.ts, data.x0, data.us, data.params)
    np.testing.assert_allclose(data.ys, ys, atol=1e-3)
    np.testing.assert_allclose(data.x1, x1, atol=1e-3)
    seen = data.coverage.excursions(data.x0, data.us, data.params, data.ts[:, 0])
    assert {each.name: each.excess for each in seen}["t"] == max(each.excess for each in seen) == 0


def test_examples_need_an_equation(system, grid):
    with pytest.raises(ValueError, match="call `train`"):
        twt.learn.examples(system, grid, 1, Recipe(form="causal"))


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("composition") / "checkpoint"


@pytest.fixture(scope="module")
def trained(checkpoint):
    return train(
        integrators(1.0), GRID, dataclasses.replace(SMALL, window=25), checkpoint=checkpoint
    )


def test_the_coupled_solve_is_measured_and_kept(trained, tmp_path):
    system = integrators(1.0)
    found = twt.solve(system, GRID, trained)
    true = np.array([np.cos(found.ts), -np.sin(found.ts)])[..., None]
    wrong = np.sqrt(np.mean((found.ys - true) ** 2)) / true.std()
    assert trained.window == 25
    assert trained.coupled.error == pytest.approx(wrong, rel=0.05, abs=1e-5)
    assert 1 / trained.coupled.margin == pytest.approx(twt.spectrum(system, GRID, trained).rho, 0.1)
    trained.save(tmp_path / "weights")
    assert twt.learn.load(tmp_path / "weights").coupled == trained.coupled


def test_a_checkpoint_keeps_its_window(trained, checkpoint):
    assert train(integrators(1.0), GRID, SMALL, checkpoint=checkpoint).window == 25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("window", "rho", "tried", "remedy"),
    [
        (None, 2.0, [(10, None, 0), (5, None, 1), (2, None, 1)], "fewer than 10 steps"),
        (10, 2.0, [(10, None, 0), (10, None, 1), (10, "power", 2)], "fewer than 10 steps"),
        (10, 0.1, [(10, None, 0), (10, None, 1), (10, None, 2)], "magnifies small errors"),
    ],
)
def test_what_does_not_compose_is_repaired_in_turn_and_then_reported(
    window, rho, tried, remedy, monkeypatch, tmp_path
):
    seen = []

    def hopeless(surrogate, source, repairs=()):
        seen.append((surrogate.window, surrogate.recipe.penalty, len(repairs)))
        return dataclasses.replace(surrogate, coupled=Coupled(len(seen), rho, repairs))

    monkeypatch.setattr(repair, "with_coupled", hopeless)
    recipe = dataclasses.replace(SMALL, window=window)
    with pytest.warns(UserWarning, match=f"does not compose.*{remedy}"):
        best = train(integrators(1.0), GRID, recipe, checkpoint=tmp_path / "c")
    assert seen == tried
    assert best.coupled.error == 1
    assert [path.name for path in tmp_path.iterdir()] == ["c"]


def rotors(turns=0):
    """Uncoupled, each angle is 2πn + θ₀ + t."""
    dynamics = twt.Dynamics(lambda t, x, u, p: 1 + u, lambda t, x, p: jnp.sin(x))
    return twt.System(
        dynamics, 2 * np.pi * turns + np.arange(3.0)[:, None], None, twt.Diffusive(0.1)
    )


ROTOR_RECIPE = dataclasses.replace(SMALL, window=5)


def test_an_angle_is_learned_once_for_all_turns(stored):
    surrogate = twt.learn.load(stored.with_name("surrogate-format-5.safetensors"))
    assert error(surrogate, rotors(turns=50), GRID) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("name", "angles"), [("format-5", (0,)), ("rotors-format-1", ())])
def test_a_checkpoint_resumes_with_or_without_angles(name, angles, stored, tmp_path, monkeypatch):
    monkeypatch.setattr(repair, "_composes", lambda _: True)
    path = shutil.copy(stored.with_name(f"checkpoint-{name}.safetensors"), tmp_path)
    assert train(rotors(), GRID, ROTOR_RECIPE, checkpoint=path).model.layout.angles == angles


@pytest.mark.slow
def test_a_given_window_stays_and_is_repaired_by_its_own_solves():
    network = networks.fitzhugh_nagumo()
    surrogate = train(*network, Recipe(window=25, steps=2000))
    assert surrogate.window == 25
    print(surrogate.coupled)
    assert surrogate.coupled.repairs
    assert error(surrogate, *network) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("network", networks.TUNED + networks.UNTUNED)
def test_the_defaults_compose(network):
    began = time.monotonic()
    surrogate = train(*network())
    seconds = time.monotonic() - began
    given, doubled = (error(surrogate, *network(factor)) for factor in (1, 2))
    print(f"{network.__name__}: {seconds:.0f} s, {surrogate.window}, {given:.3%}, {doubled:.3%}")
    print(surrogate.coupled)
    assert given < 0.01
    if doubled > 0.05:
        report = twt_verify.verify(twt_verify.Case(*network(2), operator=surrogate))
        print(report.causes)
        assert {"coverage", "contraction"} & set(report.causes)
