"""Delays between equations, against closed forms."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from delayed import INTEGRATOR, by_a_matrix, by_a_wire, exactly, output
from jax.experimental import sparse

import twt

GRID, A = twt.Grid(4.0, 400), -1.2
TS = np.linspace(0, 4, 401)
DELAYS = {"on a sample": 1.0, "between samples": 0.7337, "below a step": 0.004}
W = np.array([[0, -1.0, 0], [0.5, 0, 0.3], [0, 2.0, -0.4]])
LAGS = np.array([[0, 0.31, 0], [0.02, 0, 0.5], [0, 0, 0.777]])


def right(a, tau):
    return exactly(TS, a, tau)


def with_gradient(waveform, a, tau):
    def loss(a, tau):
        return jnp.mean((y := waveform(a, tau)) ** 2), y

    (_, y), gradient = jax.value_and_grad(loss, (0, 1), has_aux=True)(a, tau)
    return y, gradient


closed_form = jax.jit(lambda a, tau: with_gradient(right, a, tau))


def by_lines(system, grid):
    return twt.solve(system, grid, twt.RK4("linear"))


@pytest.mark.parametrize("march", [by_lines, twt.solve, twt.integrate])
@pytest.mark.parametrize("build", [by_a_matrix, pytest.param(by_a_wire, marks=pytest.mark.slow)])
def test_the_closed_form_and_its_gradients(march, build):
    found = jax.jit(lambda *p: with_gradient(lambda *p: output(march(build(*p), GRID)), *p))
    for tau in DELAYS.values():
        (y, gradient), (exact, expected) = found(A, tau), closed_form(A, tau)
        gradient, expected = np.array(gradient), np.array(expected)
        assert abs(y - exact).max() < 1e-4
        assert gradient[0] == pytest.approx(expected[0], rel=2e-3)
        # A cubic weighs the samples around the kink unevenly, which costs this gradient an order.
        is_first_order = march is twt.solve and tau < GRID.dt
        assert gradient[1] == pytest.approx(expected[1], rel=GRID.dt if is_first_order else 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("march", [twt.solve, twt.integrate])
def test_a_jump_at_the_start_has_a_gradient_in_the_delay(march):
    y, gradient = with_gradient(lambda *p: output(march(by_a_wire(*p, 0.2), GRID)), A, 0.7337)
    exact, expected = with_gradient(lambda *p: exactly(TS, *p, 0.2), A, 0.7337)
    assert abs(y - exact).max() < GRID.dt  # of first order, as for any jump
    assert np.array(gradient) == pytest.approx(np.array(expected), rel=0.05)


@pytest.mark.parametrize(
    ("march", "order"),
    [(twt.solve, 4), (twt.integrate, 4), (by_lines, 2)],
)
def test_a_smooth_solution_keeps_the_order(march, order):
    """`y = t⁶` leaves the start smoothly."""
    tau = 0.37

    def field(t, x, u, p):
        return u - jnp.maximum(t - tau, 0) ** 6 + 6 * t**5

    system = twt.System(twt.Dynamics(field), [[0.0]], None, twt.Linear([[1.0]], delays=tau))
    coarse, fine = (abs(march(system, twt.Grid(1.0, n)).x1[0, 0] - 1) for n in (50, 150))
    assert np.log(coarse / fine) / np.log(3) > order - 0.3


@pytest.mark.parametrize("tau", [0.1004, 0.35])
def test_a_window_within_every_delay_takes_one_sweep(tau):
    system = dataclasses.replace(
        by_a_matrix(A, tau),
        x0=np.ones((2, 1)),
        coupling=twt.Linear([[0, A], [A, 0]], delays=[[0, tau], [tau, 0]]),
    )
    solution = eqx.filter_jit(twt.solve)(system, GRID, window=10)
    assert solution.stats["sweeps"] == 40
    assert abs(output(solution) - right(A, tau)).max() < 1e-4


def network(coupling):
    return twt.System(INTEGRATOR, [[1.0], [-0.5], [0.3]], None, coupling)


def test_all_forms_of_a_matrix_agree_with_the_reference():
    expected = twt.integrate(network(twt.Linear(W, delays=LAGS)), GRID, substeps=8).ys
    entries = scipy.sparse.csr_array(W)
    for weights, delays in (
        (W, LAGS),
        (entries, LAGS),
        (entries, scipy.sparse.csr_array(LAGS)),
        (entries, LAGS[W != 0]),
        (sparse.BCOO.fromdense(W), sparse.BCOO.fromdense(LAGS)),
    ):
        ys = twt.solve(network(twt.Linear(weights, delays=delays)), GRID).ys
        assert abs(ys - expected).max() < 1e-4


@pytest.mark.slow
def test_one_delay_for_all_under_vmap_with_save_every_and_a_basis():
    def ys(delays, operator=None):
        system = network(twt.Linear(W, delays=delays, max_delay=1.0))
        return twt.solve(system, GRID, operator, save_every=7).ys

    taus = jnp.array([0.0, 0.25, 0.9])
    for tau, found in zip(taus, jax.vmap(ys)(taus), strict=True):
        expected = twt.integrate(network(twt.Linear(W, delays=tau + 0 * W)), GRID, substeps=4).ys
        assert abs(found - expected[:, ::7]).max() < 2e-4
    assert abs(ys(taus[2], twt.Diffrax()) - found).max() < 1e-6


def test_memory_is_that_of_the_longest_delay():
    def temporary(steps, **options):
        def end(tau):
            system, grid = by_a_matrix(A, tau, **options), twt.Grid(steps / 100, steps)
            return twt.solve(system, grid, save_every=steps).x1

        return jax.jit(end).lower(0.3).compile().memory_analysis().temp_size_in_bytes

    assert temporary(20_000) - temporary(20_000, max_delay=0.5) > 0.9 * 8 * 20_000


def test_a_loop_of_feedthrough_is_broken_by_its_delay():
    """`y = 1 + 0.98 y(t − τ)` after nothing. A lopsided cubic would amplify its jumps."""
    gain = twt.Dynamics(
        None, lambda t, x, u, p: 1 + u, feedthrough=True, inputs=["u"], outputs=["y"]
    )
    wire = twt.Wire("m.y", 0.98, delay=0.0233, before=0.0)
    y = twt.solve(twt.connect({"m": gain}, {"m.u": wire}), twt.Grid(20.0, 2000))["m.y"]
    assert y[:2].tolist() == [1, 1]
    assert y[-1] == pytest.approx(50, rel=1e-6)


def test_a_delayed_signal_is_shifted_and_a_traced_delay_has_a_gradient():
    ramp, grid = twt.Signal([-1, 0, 0.6], [9, 2, 5]), twt.Grid(1.0, 100)

    def end(tau, source=ramp, **options):
        wires = {"m.u": twt.Wire(source, 2.0, delay=tau, **options)}
        return by_lines(twt.connect({"m": INTEGRATOR}, wires, {"m": 0.0}), grid)["m.y"][-1]

    assert end(0.4) == pytest.approx(2 * (2 + 5 * 0.6**2 / 2), rel=1e-4)
    assert end(0.4, before=0.0) == pytest.approx(2 * (1.2 + 5 * 0.6**2 / 2), rel=1e-2)
    assert end(0.4, lambda t: 2 + 5 * t) == pytest.approx(end(0.4))
    longer = twt.Signal([0, 1], [2, 7])
    assert jax.grad(end)(0.405, longer) == pytest.approx(-2 * 5 * 0.595, rel=2e-3)


def test_the_spectrum_sees_the_delay():
    grid = twt.Grid(1.0, 20)
    assert twt.spectrum(by_a_matrix(A, 0.6), grid, window=10).rho == 0
    undelayed = dataclasses.replace(by_a_matrix(A, 0.0), coupling=twt.Linear([[A]]))
    zero, none = (twt.spectrum(each, grid, window=10) for each in (by_a_matrix(A, 0.0), undelayed))
    assert zero.rho == pytest.approx(none.rho) and none.rho > 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: twt.Linear(W, delays=-0.1), "not negative, got -0.1"),
        (lambda: twt.Linear(W, delays=LAGS * np.nan), "finite"),
        (lambda: twt.Linear(W, delays="1 s"), "plain numbers"),
        (lambda: twt.Linear(W, delays=[1, 2, 3]), r"shape \(3, 3\) of `W`, got \(3,\)"),
        (lambda: twt.Linear(scipy.sparse.csr_array(W), delays=[1, 2]), r"\(5,\) like its stored"),
        (lambda: twt.Linear(W, delays=LAGS, max_delay=0.5), "one of `delays` is 0.777"),
        (lambda: twt.Linear(W, max_delay=0.5), "goes with `delays`"),
        (lambda: twt.Wire("m.y", delay=-1), "not negative"),
        (lambda: twt.Wire("m.y", delay=np.inf), "finite"),
        (lambda: twt.Wire("m.y", delay=[1, 2]), "finite number"),
    ],
)
def test_bad_delays_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("march", [twt.solve, twt.integrate])
def test_a_bad_traced_delay_is_named(march):
    solve = jax.jit(lambda tau: march(by_a_matrix(A, tau, max_delay=0.5), twt.Grid(1.0, 10)).x1)
    for tau in (-0.1, 0.6, np.nan):
        with pytest.raises(twt.SolveError, match="above a Linear's `max_delay`"):
            solve(tau).block_until_ready()


def test_no_wrapper_drops_a_delay():
    inner = twt.Linear(W, delays=LAGS)
    with pytest.raises(TypeError, match="needs past outputs"):
        twt.solve(network(lambda t, ys: 2 * inner(t, ys)), GRID)
