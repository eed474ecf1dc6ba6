"""A converged result that is an artefact of too long a step is a failure."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import decay, decay_exactly, error

import twt

GRID = twt.Grid(1.0, 50)
INTEGRATOR = twt.Dynamics(lambda t, x, u, p: u)
MASS = twt.Dynamics(lambda t, x, u, p: jnp.stack([x[1], u[0]]), lambda t, x, p: x[:1])
NEWTON = {"solver": twt.Newton()}


def rooms(strength, offset=0.0):
    return twt.System(INTEGRATOR, offset + jnp.array([[1.0], [0.0]]), None, twt.Diffusive(strength))


def masses(stiffness):
    return twt.System(MASS, [[1e-9, 0.0], [0.0, 0.0]], None, twt.Diffusive(stiffness))


UNSTABLE = {
    "cubic": lambda: twt.solve(rooms(500), GRID, **NEWTON, throw=False),
    "about a large value": lambda: twt.solve(rooms(300, 1e2), GRID, **NEWTON, throw=False),
    "held input": lambda: twt.solve(rooms(110), GRID, twt.RK4("start"), throw=False),
    "ringing": lambda: twt.solve(rooms(5e4), GRID, twt.RK4("linear"), **NEWTON, throw=False),
    "springs": lambda: twt.solve(masses(2e4), GRID, **NEWTON, throw=False),
    "one stiff module": lambda: twt.solve(decay(rate=(0.3, 1, 150)), GRID, throw=False),
    "monolithic": lambda: twt.integrate(rooms(500), GRID, throw=False),
    "monolithic, held": lambda: twt.integrate(rooms(110), GRID, "start", throw=False),
}


@pytest.mark.parametrize("name", UNSTABLE)
def test_it_is_flagged(name):
    assert UNSTABLE[name]().result == twt.RESULTS.unstable


@pytest.mark.slow
@pytest.mark.optimised
def test_the_advice_works():
    for options in ({}, NEWTON):
        with pytest.raises(RuntimeError, match=r'twt.RK4\("end"\) with (solver=)?twt.Newton'):
            twt.solve(rooms(500), GRID, **options)
    np.testing.assert_allclose(twt.solve(rooms(500), GRID, twt.RK4("end"), **NEWTON).x1, 0.5)
    system = decay(rate=(0.3, 1, 150))
    found = twt.solve(system, GRID, twt.RK4(substeps=4))
    assert error(found.x1, decay_exactly(system, found.ts)[:, -1]) < 0.01


@pytest.mark.parametrize("strength", [-5.0, -20.0, -50.0])
def test_a_system_that_really_grows_is_not_flagged(strength):
    found = twt.solve(rooms(strength), GRID, **NEWTON)
    assert np.log(found.x1[0, 0] - found.x1[1, 0]) == pytest.approx(-strength, rel=0.3)
    assert twt.integrate(rooms(strength), GRID).successful


@pytest.mark.slow
@pytest.mark.parametrize(
    "forcing", [lambda t: jnp.sin(8 * jnp.pi * t), lambda t: 1.0 * (t >= 1)], ids=["sine", "jump"]
)
def test_stiff_tracking_of_a_forcing_is_not_flagged(forcing):
    system = dataclasses.replace(rooms(0), coupling=lambda t, ys: 500 * (forcing(t) - ys))
    assert twt.solve(system, GRID, twt.RK4("end"), **NEWTON).successful


@pytest.mark.slow
def test_no_gradient_is_returned():
    def x1(strength):
        return twt.solve(rooms(strength), GRID, twt.RK4("start"), throw=False).x1[0, 0]

    slopes = jax.vmap(jax.grad(x1))(jnp.array([1.0, 110.0]))
    np.testing.assert_allclose(slopes, [-0.5 * 0.98**49, np.nan])


def test_no_surrogate_is_trained_on_it():
    with pytest.raises(ValueError, match=r"unstable.*`substeps`"):
        twt.learn.train(decay(rate=(0.3, 1, 150)), GRID, progress=False)
