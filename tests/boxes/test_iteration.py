"""The iteration in NumPy, on linear maps whose fixed points are known."""

import numpy as np
import pytest
from simulators import lag

import twt
from twt._cosim.iteration.kernels import KernelModel
from twt._cosim.iteration.mixers import AndersonMixer
from twt.internal import AbstractSolver, Proposal


def test_kernels_learn_an_integrator_from_two_secants():
    ts = np.linspace(0, 1, 11)
    ones = np.tril(np.ones((11, 11)))
    jacobian = -0.2 * (ones - np.eye(11) / 2 - np.eye(11)[0] / 2)  # −2 ∫ by trapezia
    xs = np.array([0 * ts, 1 + 0 * ts, np.cos(5 * ts)]).T
    model = KernelModel(np.arange(11)[None])
    model.learn(jacobian @ xs, jacobian @ xs - xs, np.ones(11), noise=0.0)

    defect = np.sin(3 * ts) + ts**2  # which the secants do not span
    newton = np.linalg.solve(np.eye(11) - jacobian, defect)
    assert np.linalg.norm(defect + model.correction(defect) - newton) < 0.05 * np.linalg.norm(
        newton
    )


def test_anderson_solves_a_map_that_does_not_contract():
    """With full memory it is GMRES, which needs as many steps as there are unknowns."""
    matrix, b = np.array([[2.0, 1.0, 0.0], [0.0, -3.0, 1.0], [1.0, 0.0, 0.5]]), np.ones(3)
    mixer, x = AndersonMixer(3), np.zeros(3)
    for _ in range(4):
        ((x,),) = mixer.step(None, [x[None]], [(matrix @ x + b)[None]])
    np.testing.assert_allclose(x, np.linalg.solve(np.eye(3) - matrix, b))


class Halfway(AbstractSolver):
    rtol: float | None = None
    atol: float = 0.0
    max_steps: int = 100

    def init(self, x):
        return 0

    def step(self, fn, x, fx, calls):
        return Proposal([(a + b) / 2 for a, b in zip(x, fx, strict=True)], calls + 1)


def test_a_solver_of_ones_own_steers_black_boxes():
    box = twt.BlackBox(lag, "linear", inputs=1, outputs=1)
    system, grid = twt.System(box, [1.0, -1.0], None, twt.Diffusive(1.0)), twt.Grid(1.0, 100)
    own, damped = (twt.solve(system, grid, solver=s) for s in (Halfway(), twt.Picard(damping=0.5)))
    assert own.ys[0, -1, 0] == pytest.approx(np.exp(-2), rel=1e-3)
    assert own.stats["sweeps"] == damped.stats["sweeps"]
