import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
from oracles import error

import twt


def neurons(t, z, recurrence):
    """The pair of neurons, from the textbook's equations."""
    v, m, h, n, s = z.reshape(2, 5).T
    current = np.array([10.0 * (5 <= t < 40), -(s[0] + 0.3 * recurrence * s[1]) * v[1]])
    dv = current - 120 * m**3 * h * (v - 50) - 36 * n**4 * (v + 77) - 0.3 * (v + 54.387)
    dm = (1 - m) / scipy.special.exprel(-(v + 40) / 10) - 4 * np.exp(-(v + 65) / 18) * m
    dh = 0.07 * np.exp(-(v + 65) / 20) * (1 - h) - h / (1 + np.exp(-(v + 35) / 10))
    dn = 0.1 * (1 - n) / scipy.special.exprel(-(v + 55) / 10) - 0.125 * np.exp(-(v + 65) / 80) * n
    ds = 1.1 * (1 - s) / (1 + np.exp(-(v - 20) / 5)) - 0.1 * s
    return np.stack([dv, dm, dh, dn, ds], axis=1).ravel()


@pytest.mark.optimised
def test_neurons_against_scipy():
    system = twt.systems.hodgkin_huxley(recurrence=2.0)
    solution = twt.solve(system, twt.Grid(100.0, 1000), twt.RK4(substeps=4))
    z0, ts = np.ravel(system.x0), np.asarray(solution.ts)
    truth = scipy.integrate.solve_ivp(
        neurons, (0, 100), z0, "LSODA", ts, args=(2.0,), rtol=1e-8, atol=1e-10
    )
    assert error(solution.ys[..., 0], truth.y[[4, 9]]) < 5e-3  # the pulse's edges cost an order


@pytest.mark.parametrize(("v", "gate", "size"), [(-40.0, 1, 1.0), (-55.0, 3, 0.1)])
def test_rates_at_their_removable_singularities(v, gate, size):
    field = twt.systems.hodgkin_huxley().dynamics.field

    def opening(v):
        return field(0.0, jnp.zeros(5).at[0].set(v), jnp.zeros(1), {"amplitude": 0.0})[gate]

    # z / (1 − exp(−z)) = 1 + z/2 + …, with z = ΔV / 10.
    assert jax.jit(jax.value_and_grad(opening))(v) == pytest.approx((size, size / 20))


def test_linear_network():
    system = twt.systems.linear_network()
    W, k, c = system.coupling.W, system.params["k"], system.params["c"]
    matrix = np.block([[np.zeros((6, 6)), np.eye(6)], [W - np.diag(k), -c * np.eye(6)]])
    expected = (scipy.linalg.expm(2 * matrix) @ np.ravel(system.x0.T)).reshape(2, 6).T
    assert error(twt.solve(system, twt.Grid(2.0, 200)).x1, expected) < 1e-7
