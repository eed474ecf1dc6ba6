import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from oracles import SHORT, decay, decay_exactly, error

import twt

NONE = twt.Diffusive(0.0)


def final_state(field, x0, grid, operator=None):
    operator = operator or twt.Diffrax()
    return twt.solve(twt.System(twt.Dynamics(field), [x0], None, NONE), grid, operator).x1[0]


def fast_decay(t, x, u, p):
    return -jnp.array([40.0, 1.0]) * x


@pytest.mark.parametrize("x0", [[1e-12, 0.0], [1e-12, 1e6], [1e12, 1.0]])
def test_the_default_atol_follows_each_states_scale(x0):
    expected = x0 * np.exp([-20, -0.5])
    np.testing.assert_allclose(final_state(fast_decay, x0, twt.Grid(0.5, 2)), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_given_atol_is_absolute():
    given, default = twt.Diffrax(atol=1e-10), dataclasses.replace(twt.Diffrax(), rtol=1e-7)
    found = [
        final_state(fast_decay, [1e-12, 0], twt.Grid(0.5, 2), op)[0] for op in (given, default)
    ]
    assert abs(found[0]) > 1e-15 > abs(found[1])


@pytest.mark.slow
def test_states_at_zero_need_no_absolute_tolerance():
    def field(t, x, u, p):  # a jump between samples, and forces that cancel up to round-off
        return jnp.stack([1e-9 * (t > 0.33), 0.1 * x[2] * 3 - 0.3 * x[2], x[2]])

    found = final_state(field, [0.0, 0.0, 1.0], twt.Grid(1.0, 4))
    np.testing.assert_allclose(found, [0.67e-9, 0, np.e], rtol=1e-4, atol=1e-15)


@pytest.mark.slow
def test_the_defaults_in_float32():
    system = decay(x0=np.array([[1], [-0.5], [0]], "float32"))
    with jax.enable_x64(False):
        found = twt.solve(system, SHORT, twt.Diffrax())
    assert error(found.ys, decay_exactly(system, found.ts)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "drain", [lambda np, x: 5 * np.sqrt(x), lambda np, x: 9 * np.log(4 * x)], ids=["root", "log"]
)
def test_a_rejected_step_leaves_the_gradient_finite(drain):
    """The first step that diffrax tries takes the level below zero."""
    tank = twt.Dynamics(lambda t, x, u, p: p - drain(jnp, x) + u)
    grid, x0 = twt.Grid(2.0, 10), np.array([[1.0], [0.5]])

    def level(inflow):
        return twt.solve(
            twt.System(tank, x0, inflow, twt.Diffusive(0.1)), grid, twt.Diffrax()
        ).ys.sum()

    def by_scipy(inflow):
        def field(t, x):
            return inflow - drain(np, x) + 0.1 * (x.mean() - x)

        options = {"t_eval": grid.ts(), "rtol": 1e-11, "atol": 1e-13, "max_step": 0.002}
        return scipy.integrate.solve_ivp(field, (0, 2), x0[:, 0], **options).y.sum()

    expected = (by_scipy(0.5001) - by_scipy(0.4999)) / 0.0002
    assert jax.grad(level)(0.5) == pytest.approx(expected, rel=0.01)


def stiff_van_der_pol(t, x, u, p):
    return jnp.stack([x[1], ((1 - x[0] ** 2) * x[1] - x[0]) / 1e-6])


@pytest.mark.slow
@pytest.mark.parametrize(
    "operator",
    [twt.Diffrax(diffrax.Kvaerno5(), max_steps=256), twt.Diffrax()],
    ids=["implicit", "explicit"],
)
def test_the_reason_of_diffrax_is_reported(operator):
    reason = diffrax.RESULTS[diffrax.RESULTS.max_steps_reached].split(".")[0]
    with pytest.raises(RuntimeError, match=f"{reason}.*`max_steps` of twt.Diffrax") as raised:
        final_state(stiff_van_der_pol, [2.0, 0.0], twt.Grid(2.0, 20), operator)
    assert "substeps" not in str(raised.value)


@pytest.mark.slow
def test_stiff_van_der_pol_with_enough_steps():
    """The value is from the Test Set for IVP Solvers (Mazzia and Magherini), problem VDPOL."""
    operator = twt.Diffrax(diffrax.Kvaerno5(), max_steps=2**16)
    found = final_state(stiff_van_der_pol, [2.0, 0.0], twt.Grid(2.0, 20), operator)
    np.testing.assert_allclose(found, [1.706167732170483, -0.8928097010247975], rtol=1e-5)


def test_a_field_that_is_nan_is_not_blamed_on_diffrax():
    with pytest.raises(RuntimeError, match="NaN"):
        final_state(lambda t, x, u, p: jnp.sqrt(-x), [1.0], twt.Grid(1.0, 2))
