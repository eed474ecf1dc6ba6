"""Continuation in the coupling, where Newton's method cycles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import affine

import twt

ROOT = -5.0


def defect(y, root):
    """Its false minimum at 1 holds Newton's method, and a ridge hides its only root."""
    return jnp.minimum(1 + abs(y - 1), y - root)


class Trap(twt.AbstractOperator):
    """The factor keeps Picard's steps too short to climb the ridge."""

    root: jax.Array
    convention = "linear"

    def __call__(self, dynamics, ts, x0, us, params):
        return us - 0.02 * defect(us, self.root), None


def solve(root=ROOT, start=0.0, **options):
    system, grid, _ = affine(np.eye(3))
    guess, options = jnp.full((1, 3, 1), start), {"solver": twt.Newton()} | options
    return twt.solve(system, grid, Trap(jnp.array(root)), guess=guess, throw=False, **options)


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_it_finds_the_root_that_newton_misses_and_counts_the_work(start):
    solution = solve(start=start)
    assert solution.successful and solution.residual < 1e-10
    np.testing.assert_allclose(solution.ys, ROOT)
    assert 100 < solution.stats["iterations"] < solution.stats["sweeps"]


def test_a_solve_that_is_only_cut_short_stays_so():
    solution = solve(solver=twt.Newton(max_steps=5))
    assert not solution.successful and solution.stats["iterations"] == 5


def test_with_no_root_the_failure_is_that_of_the_full_coupling():
    solution = solve(root=-1e300, history=True)
    y = solution.ys[0, 0, 0]
    fy = y - 0.02 * (1 + abs(y - 1))
    assert not solution.successful
    assert solution.residual == pytest.approx(abs(y - fy) / max(abs(y), abs(fy)))
    assert solution.residual == solution.history[0, -1]
    assert 100 < solution.stats["iterations"] <= 500


def test_in_a_batch_only_the_member_that_cycles_pays():
    batch = jax.vmap(lambda start: solve(start=start))(jnp.array([-2.0, 0.0]))
    np.testing.assert_allclose(batch.ys, ROOT)
    assert batch.stats["iterations"][0] < 10 and batch.stats["iterations"][1] > 100


def test_the_gradient_is_that_of_the_root():
    assert jax.grad(lambda root: solve(root).ys.mean())(ROOT) == pytest.approx(1)
