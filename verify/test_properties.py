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
from jax.flatten_util import ravel_pytree
from oracles import error

import twt
from refutation import assert_refuted
from twt_verify import strategies

MODULES, GRID = 4, twt.Grid(2.0, 100)
GRAPHS = st.floats(0.1, 2.0).flatmap(lambda strength: strategies.graphs(MODULES, strength=strength))
OSCILLATORS = strategies.systems(twt.systems.van_der_pol(MODULES), couplings=GRAPHS)
MASSES = strategies.systems(twt.systems.linear_network(MODULES), couplings=GRAPHS)
TIGHT = twt.Picard(rtol=1e-13)
FASTEST = 4.0  # a bound on the rates of these systems
ORDERS = {"start": 1, "end": 1, "nearest": 2, "linear": 2, "cubic": 4}
ORDER_SLACK = 0.2  # the error's next term is FASTEST * dt of its first, which moves the rate by 0.1


@given(OSCILLATORS)
def test_held_relaxation_is_the_monolithic_scheme(system):
    relaxed = twt.solve(system, GRID, twt.RK4("start"), solver=TIGHT)
    assert error(relaxed.ys, twt.integrate(system, GRID, "start").ys) < 1e-11


def by_scipy(system, ts):
    mu, k, W = map(np.asarray, (system.params["mu"], system.params["k"], system.coupling.W))

    def field(t, z):
        x, v = z.reshape(2, -1)
        return np.concatenate([v, mu * (1 - x**2) * v - k * x + W @ x])

    start, tolerances = np.ravel(system.x0.T), {"rtol": 1e-13, "atol": 1e-13}
    found = scipy.integrate.solve_ivp(field, ts[[0, -1]], start, "DOP853", ts, **tolerances)
    return found.y[:MODULES, :, None]


def converges_at_its_order(operator, system):
    order, halved = ORDERS[operator.convention], twt.Grid(GRID.t1, 2 * GRID.steps)
    reference = by_scipy(system, np.asarray(GRID.ts()))
    coarse = error(twt.solve(system, GRID, operator, solver=TIGHT).ys, reference)
    fine = error(twt.solve(system, halved, operator, solver=TIGHT).ys[:, ::2], reference)
    assert coarse < GRID.t1 * FASTEST * (FASTEST * GRID.dt / 2) ** order
    assert np.log2(coarse / fine) > order - ORDER_SLACK, "The error falls too slowly."


@pytest.mark.parametrize("convention", ORDERS)
@given(OSCILLATORS)
def test_halving_the_step_divides_the_error_as_the_order_says(convention, system):
    converges_at_its_order(twt.RK4(convention), system)


class Tainted(twt.AbstractOperator):
    """Takes a tenth of its result from a scheme of lower order."""

    convention: str = eqx.field(static=True)
    lower: str = eqx.field(static=True)

    def __call__(self, *arguments):
        right, wrong = (twt.RK4(each)(*arguments) for each in (self.convention, self.lower))
        return jax.tree.map(lambda a, b: 0.9 * a + 0.1 * b, right, wrong)


@pytest.mark.parametrize(
    "fault",
    [Tainted("linear", "start"), pytest.param(Tainted("cubic", "linear"), marks=pytest.mark.slow)],
    ids=lambda fault: fault.convention,
)
def test_a_scheme_of_lower_order_is_refuted(fault):
    """Only by its rate, since its error is within the bound."""
    assert_refuted(lambda system: converges_at_its_order(fault, system), OSCILLATORS, "too slowly")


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

    def relaxed(system):
        return twt.solve(system, GRID, throw=False).x1.sum()

    return [ravel_pytree(eqx.filter_grad(loss)(system))[0] for loss in (relaxed, exact)]


@given(MASSES)
def test_gradients_match_the_matrix_exponentials(system):
    assert error(*gradients(system)) < (FASTEST * GRID.dt) ** 4
