"""What holds for every system: random graphs, parameters, initial states and strengths."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import error

import twt
from twt_verify import strategies

MODULES, GRID = 4, twt.Grid(2.0, 100)
GRAPHS = st.floats(0.1, 2.0).flatmap(lambda strength: strategies.graphs(MODULES, strength=strength))
OSCILLATORS = strategies.systems(twt.systems.van_der_pol(MODULES), couplings=GRAPHS)
MASSES = strategies.systems(twt.systems.linear_network(MODULES), couplings=GRAPHS)
TIGHT = twt.Picard(rtol=1e-13)
FASTEST = 4.0  # a bound on the rates of these systems


@given(OSCILLATORS)
def test_held_relaxation_is_the_monolithic_scheme(system):
    relaxed = twt.solve(system, GRID, twt.RK4("start"), solver=TIGHT)
    assert error(relaxed.ys, twt.integrate(system, GRID, "start").ys) < 1e-11


@pytest.mark.parametrize(("convention", "order"), {"end": 1, "linear": 2, "cubic": 4}.items())
@given(OSCILLATORS)
def test_relaxation_is_coupled_rk4_to_discretisation_error(convention, order, system):
    relaxed = twt.solve(system, GRID, twt.RK4(convention), solver=TIGHT)
    bound = GRID.t1 * FASTEST * (FASTEST * GRID.dt) ** order / 2**order
    assert error(relaxed.ys, twt.integrate(system, GRID).ys) < bound


@given(OSCILLATORS)
def test_windows_change_nothing(system):
    short, whole = (
        twt.solve(system, GRID, twt.RK4("linear"), solver=TIGHT, window=w).ys for w in (None, 100)
    )
    assert error(short, whole) < 1e-11


@given(OSCILLATORS, st.permutations(range(MODULES)))
def test_relabelling_permutes_the_result(system, order):
    order = np.array(order)
    x0, params = jax.tree.map(lambda a: a[order] if a.ndim else a, (system.x0, system.params))
    relabelled = twt.System(
        system.dynamics, x0, params, twt.Linear(system.coupling.W[order][:, order])
    )
    original, permuted = (
        twt.solve(each, GRID, twt.RK4("cubic"), solver=TIGHT).ys for each in (system, relabelled)
    )
    assert error(permuted, original[order]) < 1e-11


@given(OSCILLATORS, st.integers(0, MODULES - 1))
def test_zero_coupling_gives_the_isolated_modules(system, module):
    system = dataclasses.replace(system, coupling=twt.Linear(0 * system.coupling.W))
    solution = twt.solve(system, GRID, twt.RK4("cubic"), solver=TIGHT)
    mu, k = float(system.params["mu"]), float(system.params["k"][module])
    alone = scipy.integrate.solve_ivp(
        lambda t, x: [x[1], mu * (1 - x[0] ** 2) * x[1] - k * x[0]],
        (0, 2),
        system.x0[module],
        t_eval=solution.ts,
        rtol=1e-10,
        atol=1e-12,
    )
    assert error(solution.ys[module, :, 0], alone.y[0]) < (FASTEST * GRID.dt) ** 4


def generator(system, xp=np):
    zero, one = xp.zeros((MODULES, MODULES)), xp.eye(MODULES)
    springs = system.coupling.W - xp.diag(system.params["k"])
    return xp.block([[zero, one], [springs, -system.params["c"] * one]])


@given(MASSES)
def test_linear_networks_match_the_matrix_exponential(system):
    expected = scipy.linalg.expm(2 * generator(system)) @ np.ravel(system.x0.T)
    assert error(twt.solve(system, GRID).x1.T.ravel(), expected) < (FASTEST * GRID.dt) ** 4


@eqx.filter_jit
def gradients(system):
    def exact(system):
        return (jax.scipy.linalg.expm(2 * generator(system, jax.numpy)) @ system.x0.T.ravel()).sum()

    def relaxed(adjoint):
        return lambda system: twt.solve(system, GRID, adjoint=adjoint, throw=False).x1.sum()

    losses = exact, relaxed(twt.ImplicitAdjoint()), relaxed(twt.UnrolledAdjoint(12))
    return [jax.flatten_util.ravel_pytree(eqx.filter_grad(loss)(system))[0] for loss in losses]


@given(MASSES)
def test_gradients_match_the_matrix_exponentials_and_each_other(system):
    exact, implicit, unrolled = gradients(system)
    assert error(implicit, exact) < (FASTEST * GRID.dt) ** 4
    assert error(implicit, unrolled) < 1e-8
