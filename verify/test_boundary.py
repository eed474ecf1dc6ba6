"""The contraction boundary, on nonlinear operators whose spectrum is planted."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import affine, error, planted

import twt

SIZE = 12
SYSTEM, GRID, _ = affine(np.eye(SIZE))
NEAR = np.full((1, SIZE, 1), 1.0) + 1e-3 * np.random.default_rng(0).normal(size=(1, SIZE, 1))
DEPTH = 400  # 0.9 to this power is far below the tolerance
STEP = 1e-5  # of central differences: its square, and the tolerance over it, are both under 1e-6


class Planted(twt.AbstractOperator):
    """With no `bias` its fixed point is 1, where its Jacobian is `matrix`."""

    convention, window = "linear", SIZE - 1
    matrix: jax.Array
    bias: jax.Array

    def __call__(self, dynamics, ts, x0, us, params):
        return 1 + self.matrix @ (us - 1 + 0.1 * jnp.sin(us - 1) ** 2) + self.bias, None


def matrices(low, high):
    kinds = st.sampled_from(["real", "opposite", "complex"])
    return st.builds(planted, st.floats(low, high), kinds, st.just(SIZE), st.integers(0, 1000))


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def solve(matrix, bias=0.0, **options):
    operator = Planted(jnp.asarray(matrix), jnp.asarray(bias, float))
    return twt.solve(SYSTEM, GRID, operator, guess=NEAR, **{"throw": False} | options)


def loss(bias, matrix, **options):
    solution = solve(matrix, bias, **options)
    return jnp.sum(solution.ys**3), solution.successful


slope = eqx.filter_jit(jax.grad(loss, has_aux=True))
NEWTON, ZERO = twt.Newton(rtol=1e-13), jnp.zeros(())


def differences(matrix):
    return (loss(STEP, matrix, solver=NEWTON)[0] - loss(-STEP, matrix, solver=NEWTON)[0]) / (
        2 * STEP
    )


@given(matrices(0.3, 0.9))
def test_inside_picard_converges_at_the_rate_of_rho(matrix):
    solution = solve(matrix, history=True)
    assert solution.successful
    history = np.log(solution.history[0, : int(solution.stats["iterations"]) + 1])
    late = history[len(history) // 2 :]
    rate = np.exp(np.polyfit(np.arange(len(late)), late, 1)[0])
    assert rate == pytest.approx(radius(matrix), rel=0.1)


@given(matrices(0.3, 0.9))
def test_inside_all_gradients_agree(matrix):
    implicit, _ = slope(ZERO, matrix, solver=NEWTON)
    unrolled, successful = slope(ZERO, matrix, adjoint=twt.UnrolledAdjoint(DEPTH))
    assert successful
    assert error(implicit, unrolled) < 1e-8
    assert error(implicit, differences(matrix)) < 1e-6


@given(matrices(1.1, 3.0))
def test_outside_only_newton_and_the_implicit_gradient_survive(matrix):
    assume(np.abs(np.linalg.eigvals(matrix) - 1).min() > 0.09)  # Newton needs a regular I − J
    assert not solve(matrix, history=True).successful
    assert not slope(ZERO, matrix, adjoint=twt.UnrolledAdjoint(DEPTH))[1]
    with pytest.raises(RuntimeError, match="Neumann series did not converge"):
        slope(ZERO, matrix, solver=NEWTON, adjoint=twt.NeumannAdjoint(DEPTH), throw=True)[
            0
        ].block_until_ready()
    implicit, successful = slope(ZERO, matrix, solver=NEWTON)
    assert successful
    assert error(implicit, differences(matrix)) < 1e-6


@given(matrices(0.3, 3.0))
def test_rho_is_the_dense_eigenvalue(matrix):
    found = twt.spectrum(SYSTEM, GRID, Planted(jnp.asarray(matrix), ZERO), at=np.ones_like(NEAR))
    assert found.converged
    assert found.rho == pytest.approx(radius(matrix), rel=0.01)
