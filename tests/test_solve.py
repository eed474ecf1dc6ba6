import gc
import weakref

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from oracles import DECAY, RING, SHORT, decay, decay_exactly, error, van_der_pol_tightly

import twt

PAPER = twt.Grid(30.0, 1500)
RK4_ERROR = 1e-6  # (step × rate)⁴ on the short grid, with room for the interpolation


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.25, 0.5, 1.0, 1.5, 2.0])
@pytest.mark.optimised
def test_the_papers_network(strength):
    system = twt.systems.van_der_pol(coupling=strength)
    held = twt.integrate(system, PAPER, "start").ys
    tight = twt.Picard(rtol=1e-12)
    start = twt.solve(system, PAPER, twt.RK4("start"), window=1500, solver=tight)
    assert error(start.ys, held) < 1e-10
    assert 0.005 < error(twt.solve(system, PAPER, twt.RK4("end"), window=1500).ys, held) < 0.05
    assert error(twt.solve(system, PAPER).ys, van_der_pol_tightly(system, PAPER)) < 1e-5


@pytest.mark.optimised
def test_round_off_does_not_stall_picard_on_a_long_window():
    system = twt.systems.van_der_pol(coupling=2.0)
    assert (
        error(twt.solve(system, PAPER, window=1500).ys, van_der_pol_tightly(system, PAPER)) < 1e-5
    )


@pytest.mark.optimised
def test_precice_oscillator():
    def field(t, x, u, p):
        return jnp.stack([x[1], -20 * jnp.pi**2 * x[0] + u[0]])

    W = 16 * np.pi**2 * (1 - np.eye(2))
    dynamics = twt.Dynamics(field, lambda t, x, p: x[:1])
    solution = twt.solve(
        twt.System(dynamics, [[1, 0], [0, 0]], None, twt.Linear(W)), twt.Grid(1, 500)
    )
    slow, fast = np.cos(2 * np.pi * solution.ts), np.cos(6 * np.pi * solution.ts)
    assert error(solution.ys[..., 0], np.stack([slow + fast, slow - fast]) / 2) < 1e-5


def test_period_of_one_oscillator():
    x0 = [[2.00861986087484, 0.0]]  # Hairer, Nørsett and Wanner
    dynamics = twt.systems.van_der_pol().dynamics
    system = twt.System(dynamics, x0, {"mu": 1.0, "k": 1.0}, twt.Diffusive(0.0))
    assert error(twt.solve(system, twt.Grid(6.66328685932313, 1500)).x1, np.array(x0)) < 1e-8


@pytest.mark.parametrize(
    ("convention", "order"), {"start": 1, "end": 1, "linear": 2, "cubic": 4}.items()
)
def test_order(convention, order):
    def miss(steps):
        solution = twt.solve(decay(), twt.Grid(1.0, steps), twt.RK4(convention))
        return error(solution.ys, decay_exactly(decay(), solution.ts))

    assert np.log2(miss(40) / miss(80)) == pytest.approx(order, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "window"),
    [(twt.Grid(0.001, 1), None), (twt.Grid(0.41, 41), 40), (twt.Grid(8.0, 43, t0=7.0), None)],
    ids=["one step", "a last window of one step", "a late start and a prime number of steps"],
)
def test_awkward_grids(grid, window):
    solution = twt.solve(decay(), grid, window=window)
    np.testing.assert_allclose(solution.ts, np.linspace(grid.t0, grid.t1, grid.steps + 1))
    assert error(solution.ys, decay_exactly(decay(), solution.ts)) < RK4_ERROR
    assert error(solution.x1, solution.ys[:, -1]) < 1e-9


@pytest.mark.parametrize("stride", [3, 25, 100])
def test_keeping_every_kth_sample(stride):
    whole, kept = (twt.solve(decay(), SHORT, save_every=k) for k in (1, stride))
    np.testing.assert_array_equal(kept.ts, whole.ts[::stride])
    np.testing.assert_allclose(kept.ys, whole.ys[:, ::stride], rtol=1e-13)
    np.testing.assert_allclose(kept.x1, whole.x1, rtol=1e-13)


def test_sparse_coupling():
    solution = twt.solve(decay(W=scipy.sparse.csr_array(RING)), SHORT)
    assert error(solution.ys, decay_exactly(decay(), solution.ts)) < RK4_ERROR


def test_nonlinear_time_dependent_coupling():
    # x' = −2 t x² has the solution 1 / (1 + t²).
    system = twt.System(DECAY, [[1]], {"rate": 0}, lambda t, ys: -2 * t * ys**2)
    for solution in twt.solve(system, SHORT), twt.integrate(system, SHORT):
        assert error(solution.ys[0, :, 0], 1 / (1 + solution.ts**2)) < RK4_ERROR


@pytest.mark.slow
@pytest.mark.parametrize("solver", [twt.Picard(), twt.Anderson(), twt.Newton()])
def test_module_types_whose_units_differ_by_a_million(solver):
    system = twt.System(
        {"big": DECAY, "small": twt.Dynamics(lambda t, x, u, p: 3 * u)},
        {"big": [[1e6]], "small": [[0.0]]},
        {"big": {"rate": 0.0}, "small": None},
        lambda t, ys: {"big": -3e6 * ys["small"], "small": 1e-6 * ys["big"]},
    )
    operator = {"big": twt.RK4(), "small": twt.RK4(substeps=2)}
    solution = twt.solve(system, twt.Grid(1.0, 100), operator, solver=solver)
    assert error(solution.ys["big"][0, :, 0], 1e6 * np.cos(3 * solution.ts)) < RK4_ERROR
    assert error(solution.ys["small"][0, :, 0], np.sin(3 * solution.ts)) < RK4_ERROR


def test_shared_parameters():
    matrix = np.array([[0.0, 1.0], [-1.0, 0.0]])
    dynamics = twt.Dynamics(lambda t, x, u, p: p["A"] @ x + u)
    system = twt.System(dynamics, [[0, 1]] * 3, {"A": twt.Shared(matrix)}, twt.Diffusive(1))
    solution = twt.solve(system, SHORT)
    assert error(solution.ys[2, :, 0], np.sin(solution.ts)) < RK4_ERROR


@pytest.mark.slow
def test_a_stiff_module_with_diffrax():
    system = decay(rate=(0.3, 1.0, 1e5), x0=((1.0,), (-0.5,), (4e-6,)))
    assert not twt.solve(system, SHORT, throw=False).successful
    solution = twt.solve(system, SHORT, twt.Diffrax(diffrax.Kvaerno5(), rtol=1e-8, atol=1e-10))
    assert error(solution.ys, decay_exactly(system, solution.ts)) < RK4_ERROR


def test_discontinuous_forcing():
    dynamics = twt.Dynamics(lambda t, x, u, p: u + (t >= 0.5))
    system = twt.System(dynamics, [[0.0]], None, twt.Linear([[-1.0]]))
    solution = twt.solve(system, SHORT, twt.Diffrax())
    assert error(solution.ys[0, :, 0], -np.expm1(-np.maximum(solution.ts - 0.5, 0))) < RK4_ERROR


class InChebyshev(twt.AbstractOperator):
    convention = "cubic"
    basis = twt.Chebyshev(8)

    def __call__(self, dynamics, ts, x0, us, params):
        ys, x1 = twt.RK4()(dynamics, ts, x0, self.basis.decode(us, len(ts)), params)
        return self.basis.encode(ys), x1


@pytest.mark.parametrize("coupling", [twt.Linear(RING), lambda t, ys: RING @ ys])
def test_an_operator_on_coefficients(coupling):
    system = twt.System(DECAY, decay().x0, decay().params, coupling)
    solution = twt.solve(system, SHORT, InChebyshev())
    assert error(solution.ys, decay_exactly(decay(), solution.ts)) < RK4_ERROR


def test_a_guess_outside_the_fields_domain_is_replaced():
    # x' = −5 x stays positive, but its extrapolation does not.
    dynamics = twt.Dynamics(lambda t, x, u, p: -20 * jnp.sqrt(u) * jnp.sqrt(x))
    system, grid = twt.System(dynamics, [[1.0]], None, twt.Linear([[0.25]])), twt.Grid(1.0, 200)
    solution = twt.solve(system, grid, guess=-np.ones((1, 201, 1)))
    assert error(solution.ys[0, :, 0], np.exp(-10 * solution.ts)) < 1e-5


def test_a_warm_start_needs_no_iteration():
    cold = twt.solve(decay(), SHORT, solver=twt.Picard(rtol=1e-13))
    assert twt.solve(decay(), SHORT, guess=cold.ys.tolist()).stats["iterations"] == 0


@pytest.mark.parametrize("unit", [0.0, 1e-200, 1e200])
def test_units_of_state(unit):
    solution = twt.solve(decay(x0=unit * decay().x0), SHORT)
    np.testing.assert_allclose(solution.ys, unit * twt.solve(decay(), SHORT).ys, rtol=1e-9)


def test_new_values_compile_nothing(caplog):
    def field(t, x, u, p):
        return -p["rate"] * x + u

    def compiles(rate, x0, k):
        system = twt.System(twt.Dynamics(field), x0, {"rate": rate}, twt.Diffusive(k))
        caplog.clear()
        with jax.log_compiles():
            twt.solve(system, SHORT)
        return "Compiling" in caplog.text

    assert compiles(1.0, [[1], [2]], 1)
    assert not compiles(np.float64(2), np.ones((2, 1)), jnp.asarray(0.5))


def test_a_solve_does_not_keep_its_system_alive():
    system = decay(np.ones((3, 1)))
    twt.solve(system, SHORT)
    state = weakref.ref(system.x0)
    del system
    gc.collect()
    assert state() is None


def test_the_program_does_not_grow():
    def size(modules, steps):
        def run(system):
            return twt.solve(system, twt.Grid(1.0, steps), throw=False).ys

        return len(
            eqx.filter_jit(run).lower(twt.systems.van_der_pol(modules)).as_text().splitlines()
        )

    many, few = size(500, 10_000), size(100, 10_000)  # the guess takes another form from 200
    assert many <= few == size(3, 100)
    assert many == size(200, 100)


def test_nothing_leaks_tracers():
    def end(x0):
        return twt.solve(decay(x0), twt.Grid(2.0, 20)).x1.sum()

    gc.freeze()  # or each of the check's collections visits all that earlier tests have left
    try:
        with jax.checking_leaks():
            assert jax.eval_shape(jax.grad(end), decay().x0).shape == (3, 1)
    finally:
        gc.unfreeze()
