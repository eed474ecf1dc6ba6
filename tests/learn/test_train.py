import dataclasses
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twt
from twt.internal import measure_held_out
from twt.learn import Recipe, train
from twt.learn._windowed.training import rounds


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module", autouse=True)
def small_rounds():
    """So that a short run has several."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounds, "_ROUND", 4096)
        yield


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("train") / "checkpoint"


@pytest.fixture(scope="module")
def trained(system, grid, recipe, checkpoint):
    return train(system, grid, recipe, checkpoint=checkpoint)


def test_a_windowed_surrogate_solves_a_forced_system(trained, system, grid):
    solution, truth = twt.solve(system, grid, trained), twt.integrate(system, grid)
    assert solution.residual < 1e-10
    assert error(solution.ys, truth.ys) < 0.01
    assert abs(solution.x1 - truth.x1).max() < 0.01 * abs(truth.ys).max()


def test_the_held_out_error_can_be_measured_again(trained, system):
    assert measure_held_out(trained, system, trained.recipe.seed) == trained.held_out
    fresh = measure_held_out(trained, system, seed=1)
    assert fresh != trained.held_out
    assert fresh.median == pytest.approx(trained.held_out.median, rel=0.2)


def test_another_seed_gives_other_weights(trained, system, grid, recipe):
    other = train(system, grid, dataclasses.replace(recipe, seed=1))
    assert not np.allclose(other.model.network.first.weight, trained.model.network.first.weight)


def test_an_interrupted_run_resumes_to_the_same_weights(
    trained, system, grid, recipe, tmp_path, monkeypatch
):
    advance, firsts = rounds.advance, []

    def interrupted_once(state, pool, order, first, *rest):
        firsts.append(first)
        if len(firsts) == 9:  # in the middle of the second round
            raise KeyboardInterrupt
        return advance(state, pool, order, first, *rest)

    monkeypatch.setattr(rounds, "advance", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        train(system, grid, recipe, checkpoint=tmp_path / "checkpoint")
    resumed = train(system, grid, recipe, checkpoint=tmp_path / "checkpoint")
    assert firsts[9] == firsts[8] > 0
    assert eqx.tree_equal(resumed, trained)


def test_a_checkpoint_of_format_1_resumes(trained, system, grid, recipe, stored, tmp_path):
    path = shutil.copy(stored.with_name("checkpoint-format-1.safetensors"), tmp_path)
    resumed = train(system, grid, recipe, checkpoint=path)
    assert resumed.held_out.median < 2 * trained.held_out.median


def test_the_checkpoint_of_another_run_is_refused_and_kept(
    trained, system, grid, recipe, checkpoint
):
    before = checkpoint.read_bytes()
    with pytest.raises(ValueError, match="a run with another steps"):
        train(system, grid, dataclasses.replace(recipe, steps=401), checkpoint=checkpoint)
    stronger = dataclasses.replace(system, coupling=twt.Diffusive(2.0))
    with pytest.raises(ValueError, match="a run on another system"):
        train(stronger, grid, recipe, checkpoint=checkpoint)
    assert checkpoint.read_bytes() == before


def test_divergence_is_reported(trained, system, grid, recipe, monkeypatch):
    monkeypatch.setattr(rounds, "advance", lambda state, *rest: (state, np.nan))
    with pytest.raises(ValueError, match=r"diverged.*`learning_rate`"):
        train(system, grid, recipe)


def test_a_false_symmetry_is_refused(system, grid, recipe):
    with pytest.raises(ValueError, match="`odd` is set"):
        train(system, grid, dataclasses.replace(recipe, odd=True))


def _exchange(t, ys):
    return {"mass": jnp.tanh(ys["filter"][:, :1]), "filter": ys["mass"]}


MIXED = twt.System(
    {
        "mass": twt.Dynamics(
            lambda t, x, u, p: jnp.stack([x[1], 2 * u[0] - x[0]]), lambda t, x, p: x[:1]
        ),
        "filter": twt.Dynamics(lambda t, x, u, p: u - x),
    },
    {"mass": [[1.0, 0.0], [-0.5, 0.5]], "filter": [[0.0, 1.0], [1.0, 0.0]]},
    coupling=_exchange,
)
SHORT = twt.Grid(2.0, 8)
WHOLE = Recipe(window=8, buffered=0, width=12, blocks=1, odd=True, steps=300, batch=64)


@pytest.fixture(scope="module")
def whole():
    return train(MIXED, SHORT, WHOLE, module="mass")


def jacobian(surrogate):
    def respond(us):
        return surrogate(None, SHORT.ts(), jnp.array([1.0, 0.0]), us[:, None], None)[0][:, 0]

    return jax.jit(jax.jacfwd(respond))(jnp.zeros(9))


@pytest.mark.slow
def test_a_whole_trajectory_surrogate_faces_an_exact_module(whole):
    solution = twt.solve(MIXED, SHORT, {"mass": whole, "filter": twt.RK4()})
    assert solution.x1["mass"] is None
    assert error(solution.ys["mass"], twt.integrate(MIXED, SHORT).ys["mass"]) < 0.05
    with pytest.raises(ValueError, match="whole trajectories of 8 steps"):
        whole.check_grid(twt.Grid(4.0, 16))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "measure"),
    [("probe", np.linalg.norm), ("power", lambda J: abs(np.linalg.eigvals(J)).max())],
)
def test_a_penalty_lowers_what_it_measures(whole, penalty, measure):
    recipe = dataclasses.replace(
        WHOLE, penalty=penalty, penalty_weight=10, penalty_bound=0, penalty_start=0, loss="mse"
    )
    assert (
        measure(jacobian(train(MIXED, SHORT, recipe, module="mass"))) < measure(jacobian(whole)) / 2
    )


@pytest.mark.parametrize(
    ("recipe", "module", "message"),
    [
        (WHOLE, None, r"one of \['filter', 'mass'\]"),
        (Recipe(window=3), "mass", "must divide the grid's 8 steps, got 3. Take 4"),
        (Recipe(penalty="power"), "filter", "as many inputs as outputs, got 1 and 2"),
    ],
)
def test_a_call_that_cannot_work_is_refused(recipe, module, message):
    with pytest.raises(ValueError, match=message):
        train(MIXED, SHORT, recipe, module=module)


def test_arguments_of_the_wrong_kind_are_refused(system, grid):
    with pytest.raises(ValueError, match="leave out `module`"):
        train(system, grid, module="mass")
    with pytest.raises(TypeError, match="`recipe` must be"):
        train(system, grid, {"steps": 1})


@pytest.mark.parametrize(
    "field",
    [
        {"steps": 0},
        {"seed": 2**40},
        {"window": 2.5},
        {"learning_rate": float("nan")},
        {"loss": "huber"},
        {"basis": 8},
        {"ranges": [0, 1]},
        {"ranges": {"ranges": (1, 0)}},
    ],
)
def test_a_bad_recipe_names_its_field(field):
    with pytest.raises((TypeError, ValueError), match=next(iter(field))):
        Recipe(**field)
