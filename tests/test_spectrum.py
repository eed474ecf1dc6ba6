import numpy as np
import pytest
from oracles import DECAY, SHORT, affine, decay, planted

import twt


@pytest.mark.parametrize("size", [12, 300], ids=["small", "by ARPACK"])
@pytest.mark.parametrize("kind", ["real", "opposite", "complex"])
@pytest.mark.parametrize("rho", [0.5, 1.4])
def test_planted(rho, kind, size):
    matrix = planted(rho, kind, size)
    found = twt.spectrum(*affine(matrix))
    assert found.rho == pytest.approx(rho, rel=1e-4)
    assert found.gain == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-3)
    assert found.converged
    assert not found.causal


@pytest.mark.parametrize("kind", ["real", "opposite", "complex"])
def test_the_isolated_predictor(kind):
    system, grid, operator = affine(planted(0.8, kind))
    system = twt.System(DECAY, [[1.0]] * 5, {"rate": 0.0}, twt.Diffusive(2.0))
    found = twt.predict_boundary(system, grid, operator)
    assert found.converged
    assert (found.rho, found.coupling_norm) == pytest.approx((0.8, 2.0), rel=1e-3)
    assert found.critical == pytest.approx(1 / 1.6, rel=1e-3)


def test_power_iteration_on_a_causal_operator_does_not_settle():
    assert not twt.predict_boundary(
        decay(), SHORT, twt.RK4("start"), window=40, iterations=16
    ).converged


def test_a_strictly_causal_operator():
    found = twt.spectrum(decay(), twt.Grid(3.0, 120), twt.RK4("start"), window=120)
    assert (found.rho, found.causal, found.converged) == (0, True, True)
    assert found.gain > 0.5


@pytest.mark.parametrize("modules", [4, 300])
def test_same_instant_blocks(modules):
    dynamics = twt.Dynamics(lambda t, x, u, p: 50 * (u - x))
    x0 = np.linspace(0, 1, modules)[:, None]
    system, grid = twt.System(dynamics, x0, None, twt.Diffusive(2.0)), twt.Grid(0.06, 3)
    found = twt.spectrum(system, grid, twt.RK4("end"), at=np.zeros((modules, 4, 1)))
    # One RK4 step of z = −1 leaves 3/8 of the state, and takes the other 5/8 from the input.
    assert found.rho == pytest.approx(2 * 5 / 8)
    assert found.causal


def test_the_declared_stencil_is_no_look_ahead():
    found = twt.spectrum(decay(), SHORT)
    assert found.causal
    assert 0 < found.rho < SHORT.dt * 3


def test_an_estimate_that_did_not_converge_says_so():
    shift = np.eye(300, k=1)  # every eigenvalue is 0, and round-off moves them to 0.9
    found = twt.spectrum(*affine(shift), at=np.zeros((1, 300, 1)))
    assert not found.converged


def test_no_fixed_point():
    with pytest.raises(RuntimeError, match=r"No fixed point.*`at`"):
        twt.spectrum(*affine(np.eye(12)))
    assert twt.spectrum(*affine(np.eye(12)), at=np.zeros((1, 12, 1))).rho == 1
