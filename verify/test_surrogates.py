"""The shipped surrogates, on systems that no training run drew, against true RK4."""

from importlib import resources

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import twt
from twt.internal import SHIPPED, measure_held_out
from twt.systems import hodgkin_huxley, surrogate, van_der_pol

GRID = twt.Grid(t1=30.0, steps=1500)
COUPLINGS = (0.25, 0.5, 1.0, 1.5, 2.0)
TABLE_2 = {  # the paper's errors in per cent, by mu and coupling
    0.5: (1.7, 2.4, 5.8, 18.2, 34.8),
    1.0: (1.0, 1.5, 4.0, 13.8, 31.9),
    2.0: (1.1, 1.5, 3.2, 8.3, 31.2),
    3.0: (1.8, 2.3, 4.1, 8.1, 16.8),
    5.0: (3.8, 4.7, 7.0, 10.1, 15.0),
}
seeds = st.integers(0, 2**32 - 1)


def per_cent(found, truth):
    return 100 * np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("name", SHIPPED)
def test_a_file_holds_the_recipe_and_the_equation_that_rebuild_it(name):
    system, grid, recipe = SHIPPED[name]
    assert (surrogate(name).recipe, surrogate(name).grid) == (recipe, grid)
    assert surrogate(name).fingerprint.distance(system().dynamics) < 1e-4


def test_the_files_are_small():
    files = (resources.files("twt.systems") / "weights").iterdir()
    assert sum(len(file.read_bytes()) for file in files) <= 15e6


def test_an_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match="van-der-pol-whole"):
        surrogate("lorenz")


@pytest.mark.parametrize(
    ("name", "limit"),
    [("van-der-pol-whole", 0.02), ("van-der-pol-mlp", 0.06), ("hodgkin-huxley", 0.01)],
)
@pytest.mark.optimised
@pytest.mark.slow
def test_held_out_median(name, limit):
    assert measure_held_out(surrogate(name), SHIPPED[name].system(), seed=1).median <= limit


def table_2(name, seeds):
    def error(mu, coupling, seed):
        system = van_der_pol(20, mu, coupling, seed)
        found = twt.solve(system, GRID, surrogate(name))
        return per_cent(found.ys, twt.integrate(system, GRID).ys)

    return np.mean([[[error(mu, k, s) for s in seeds] for k in COUPLINGS] for mu in TABLE_2], 2)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_whole_trajectory_oscillator_beats_the_paper_on_further_seeds():
    assert (table_2("van-der-pol-whole", range(5, 10)) < list(TABLE_2.values())).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_the_windowed_oscillator_beats_the_paper_in_every_cell():
    errors = table_2("van-der-pol", range(5))
    assert (errors < list(TABLE_2.values())).all()
    assert np.median(errors) <= 0.5
    assert errors.max() <= 1.5


@pytest.mark.slow
@settings(max_examples=4)
@given(st.floats(0.5, 5), st.floats(0, 1), seeds)
def test_newton_solves_whole_trajectories_up_to_unit_coupling(mu, coupling, seed):
    system = van_der_pol(20, mu, coupling, seed)
    assert twt.solve(system, GRID, surrogate("van-der-pol-mlp")).residual <= 1e-10


@pytest.mark.slow
def test_continuation_solves_a_system_of_table_2_on_which_newton_cycles():
    assert twt.solve(van_der_pol(20, 0.5, 1.0), GRID, surrogate("van-der-pol-mlp")).successful


@settings(max_examples=4)
@given(st.floats(0.5, 5), st.floats(0.1, 0.8) | st.floats(1.2, 2), seeds)
@example(1.0, 0.5, 0)
@example(0.5, 2.0, 0)
@pytest.mark.slow
def test_picard_converges_near_the_fixed_point_exactly_when_it_contracts(mu, coupling, seed):
    system, operator = van_der_pol(20, mu, coupling, seed), surrogate("van-der-pol-mlp")
    fixed = twt.solve(system, GRID, operator, throw=False)
    assume(fixed.successful)
    rho = twt.spectrum(system, GRID, operator, at=fixed.ys).rho
    assume(not 0.9 <= rho <= 1.1)
    near = fixed.ys + 1e-6 * np.random.default_rng(seed).normal(size=fixed.ys.shape)
    # At ρ = 0.9, 300 sweeps gain thirteen digits.
    picard = twt.solve(
        system, GRID, operator, solver=twt.Picard(max_steps=300), guess=near, throw=False
    )
    returned = picard.successful and np.abs(picard.ys - fixed.ys).max() < 1e-6
    assert returned == (rho < 1)


@pytest.mark.parametrize("recurrence", [0.0, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0])
@pytest.mark.optimised
def test_the_neuron_after_the_pulse(recurrence):
    system, grid = hodgkin_huxley(recurrence), twt.Grid(t1=100.0, steps=1000)
    found = twt.solve(system, grid, surrogate("hodgkin-huxley")).ys
    assert per_cent(found[1, 400:], twt.integrate(system, grid, substeps=4).ys[1, 400:]) <= 2
