"""A solve that did not converge is never returned as if it had."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import DECAY, SHORT, affine, decay, decay_exactly, error, planted

import twt

SQUARE = twt.Dynamics(lambda t, x, u, p: u**2)


def blowing_up(x0):
    """`x' = x²` reaches infinity at `t = 1 / x0`."""
    return twt.System(SQUARE, jnp.reshape(x0, (1, 1)), None, twt.Linear([[1.0]]))


def test_blow_up_names_the_window():
    solution = twt.solve(blowing_up(1 / 0.6), SHORT, throw=False)
    assert not solution.successful
    assert solution.stats["failed_window"] == 2
    assert error(solution.ys[0, :11, 0], 1 / (0.6 - solution.ts[:11])) < 1e-4
    with pytest.raises(RuntimeError, match=r"window 2 \(t = 0.5 to 0.75\).*`window`"):
        twt.solve(blowing_up(1 / 0.6), SHORT)
    with pytest.raises(RuntimeError, match="NaN or infinity"):
        twt.integrate(blowing_up(1 / 0.6), SHORT)


@pytest.mark.parametrize(
    "transform", [lambda f: f, jax.grad, jax.jacfwd], ids=["value", "grad", "jvp"]
)
def test_failure_raises_under_jit(transform):
    run = jax.jit(transform(lambda x0: twt.solve(blowing_up(x0), SHORT).x1.sum()))
    assert np.isfinite(run(0.5))
    with pytest.raises(Exception, match="window 2"):
        run(1 / 0.6).block_until_ready()


@pytest.mark.slow
def test_under_vmap_only_the_failing_member_is_flagged():
    def run(x0):
        solution = twt.solve(blowing_up(x0), SHORT, throw=False)
        return solution.x1.sum(), solution.successful

    x0 = jnp.array([0.2, 2.0, -0.5])
    (x1, successful), slope = jax.vmap(jax.value_and_grad(run, has_aux=True))(x0)
    assert successful.tolist() == [True, False, True]
    np.testing.assert_allclose(x1[::2], (x0 / (1 - x0))[::2], rtol=1e-6)
    np.testing.assert_allclose(slope, [1 / 0.8**2, np.nan, 1 / 1.5**2], rtol=1e-6)


def test_running_out_of_steps():
    solution = twt.solve(decay(), SHORT, solver=twt.Picard(max_steps=1), throw=False)
    assert solution.result == twt.RESULTS.max_steps_reached
    assert solution.stats["iterations"] == 4
    assert "max_steps" in twt.RESULTS[solution.result]


def test_divergence():
    assert twt.solve(*affine(planted(1.2, "real")), throw=False).result == twt.RESULTS.diverged


@pytest.mark.parametrize("solver", [twt.Picard, twt.Anderson, twt.Newton])
def test_a_tolerance_beyond_the_dtype(solver):
    system, grid, operator = affine(planted(0.8, "complex", size=60))
    solution = twt.solve(system, grid, operator, solver=solver(rtol=1e-30), throw=False)
    assert solution.result == twt.RESULTS.stalled or solution.residual == 0
    assert solution.residual < 1e-14


@pytest.mark.parametrize("solver", [twt.Picard(), twt.Anderson(), twt.Newton()])
def test_no_fixed_point(solver):
    assert not twt.solve(*affine(np.eye(12)), solver=solver, throw=False).successful


def test_the_residual_is_not_the_damped_one():
    matrix = planted(0.5, "real")
    solution = twt.solve(*affine(matrix), solver=twt.Picard(damping=0.1, max_steps=30), throw=False)
    x = np.asarray(solution.ys[0, :, 0])
    fx = matrix @ x + 1
    expected = np.linalg.norm(x - fx) / max(np.linalg.norm(x), np.linalg.norm(fx))
    assert solution.residual == pytest.approx(expected)


def test_a_large_channel_hides_no_small_one():
    def coupling(t, ys):
        return (decay().coupling.W @ ys) * jnp.array([0.0, 1.0])

    x0 = jnp.hstack([jnp.full((3, 1), 1e12), decay().x0])
    solution = twt.solve(twt.System(DECAY, x0, decay().params, coupling), SHORT)
    assert error(solution.ys[..., 1:], decay_exactly(decay(), solution.ts)) < 1e-6
