"""`predict_boundary` against where Picard really stops, with a learned operator.

Equal oscillators that start alike move alike, so a diffusive coupling gives them no input. The
sweep's Jacobian is then the Kronecker product of `W` and the isolated operator's at zero input.
For a symmetric `W` its radius is `ρ ‖W‖`, and the prediction is exact.
"""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import twt
from refutation import assert_refuted
from twt_verify import strategies

MLP, WINDOWED = "van-der-pol-mlp", "van-der-pol"
GRIDS = {MLP: twt.Grid(30.0, 1500), WINDOWED: twt.Grid(2.0, 100)}
DYNAMICS = twt.systems.van_der_pol().dynamics
CLUSTERS, SIZE = 2, 3
MARGIN = 1.1  # Picard's 500 sweeps then shrink or grow an error by 1e20
NUDGE = 1e-7  # far above the tolerance, and far below where the sweep stops being linear


@st.composite
def clusters(draw):
    """Separate copies of one undirected graph, each with an oscillator of its own."""

    def per_cluster(low, high):
        return np.repeat([draw(st.floats(low, high)) for _ in range(CLUSTERS)], SIZE)

    edges = np.triu(draw(strategies.graphs(SIZE)).W, 1) + 0.1 * np.eye(SIZE, k=1)
    edges += edges.T
    weights = np.kron(np.eye(CLUSTERS), edges - np.diag(edges.sum(1)))
    x0 = np.stack([per_cluster(-2, 2), per_cluster(-1, 1)], 1)
    params = {"mu": np.array(draw(st.floats(0.5, 5))), "k": per_cluster(0.5, 1.5)}
    return twt.System(DYNAMICS, x0, params, twt.Linear(weights))


def picard(system, name, factor, guess):
    scaled = dataclasses.replace(system, coupling=twt.Linear(factor * system.coupling.W))
    operator = twt.systems.surrogate(name)
    return twt.solve(scaled, GRIDS[name], operator, solver=twt.Picard(), guess=guess, throw=False)


def is_where_picard_stops(predict, name, system):
    critical = predict(system, GRIDS[name], twt.systems.surrogate(name)).critical
    noise = np.random.default_rng(0).normal(size=(CLUSTERS * SIZE, GRIDS[name].steps + 1, 1))
    fixed = np.asarray(picard(system, name, 0.0, noise).ys)

    def returns(factor):
        found = picard(system, name, factor, fixed + NUDGE * noise)
        return found.successful and np.abs(found.ys - fixed).max() < NUDGE

    assert returns(critical / MARGIN), "Picard stops before the predicted boundary."
    assert not returns(critical * MARGIN), "Picard goes on past the predicted boundary."


@pytest.mark.parametrize("name", [WINDOWED, pytest.param(MLP, marks=pytest.mark.slow)])
@given(clusters())
def test_picard_stops_at_the_predicted_coupling(name, system):
    is_where_picard_stops(twt.predict_boundary, name, system)


def from_the_first_module(system, grid, operator):
    alike = jax.tree.map(
        lambda a: a[np.zeros(len(a), int)] if a.ndim else a, (system.x0, system.params)
    )
    return twt.predict_boundary(twt.System(DYNAMICS, *alike, system.coupling), grid, operator)


def from_the_first_window(system, grid, operator):
    first = twt.Grid(operator.window * grid.dt, operator.window)
    return twt.predict_boundary(system, first, operator)


@pytest.mark.parametrize("fault", [from_the_first_module, from_the_first_window])
def test_a_prediction_that_misses_the_worst_case_is_refuted(fault):
    holds = functools.partial(is_where_picard_stops, fault, WINDOWED)
    assert_refuted(holds, clusters(), "stops before")
