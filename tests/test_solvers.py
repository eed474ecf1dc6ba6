import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from oracles import SHORT, affine, decay, decay_exactly, error, planted, trapezoid

import twt
from twt.internal import AbstractSolver, Proposal


def fixed_point(matrix):
    return np.linalg.solve(np.eye(len(matrix)) - matrix, np.ones(len(matrix)))[None, :, None]


@pytest.mark.parametrize(
    "solver",
    [
        twt.Newton(),
        twt.Newton(linear_solver=lx.LU()),
        twt.Newton(linear_solver=lx.GMRES(1e-8, 1e-8)),
        twt.Anderson(memory=12),
    ],
    ids=["Newton", "LU", "lineax's GMRES", "Anderson"],
)
def test_past_the_boundary(solver):
    matrix = planted(3.0, "complex")
    assert error(twt.solve(*affine(matrix), solver=solver).ys, fixed_point(matrix)) < 1e-8


def test_damping_tames_a_negative_eigenvalue():
    matrix = -1.5 * np.eye(12)
    solution = twt.solve(*affine(matrix), solver=twt.Picard(damping=0.5))
    assert error(solution.ys, fixed_point(matrix)) < 1e-9


def test_anderson_with_a_history_of_rank_one():
    matrix = 0.99 * np.eye(12)
    solution = twt.solve(*affine(matrix), solver=twt.Anderson(memory=12))
    assert error(solution.ys, fixed_point(matrix)) < 1e-8
    assert solution.stats["iterations"] <= 4


class Repelling(twt.AbstractOperator):
    """Its one fixed point is 1. Picard runs away from it, and so do full Newton steps."""

    convention = "linear"

    def __call__(self, dynamics, ts, x0, us, params):
        return us + 5 * jnp.arctan(us - 1), None


@pytest.mark.parametrize("start", [3.0, 10.0, -30.0])
def test_newton_from_a_poor_guess_where_picard_steps_do_harm(start):
    system, grid, _ = affine(np.eye(3))
    guess = np.full((1, 3, 1), start)
    solution = twt.solve(system, grid, Repelling(), solver=twt.Newton(), guess=guess)
    np.testing.assert_allclose(solution.ys, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "strength"), [(1.0, 1.0), (5.0, 2.0)])
@pytest.mark.optimised
def test_whole_trajectory_newton(mu, strength):
    system, grid = twt.systems.van_der_pol(mu=mu, coupling=strength), twt.Grid(30.0, 1500)
    solution = twt.solve(system, grid, twt.RK4("start"), solver=twt.Newton(), window=1500)
    assert error(solution.ys, twt.integrate(system, grid, "start").ys) < 1e-7


def test_history():
    solution = twt.solve(*affine(0.5 * np.eye(12)), history=True)
    iterations = int(solution.stats["iterations"])
    # From 1 the iterates are 2 − 2⁻ⁿ.
    powers = 0.5 ** np.arange(1, iterations + 2)
    np.testing.assert_allclose(solution.history[0, : iterations + 1], powers / (2 - powers))
    assert np.isnan(solution.history[0, iterations + 1 :]).all()
    assert solution.stats["sweeps"] == iterations + 1


def test_gmres_stops_once_it_has_converged():
    matrix = np.diag(np.tile([1.0, 2.0, 3.0], 20))  # three eigenvalues, so three products
    b = 1e-200 * np.arange(60.0)
    solution = lx.linear_solve(
        lx.MatrixLinearOperator(jnp.array(matrix)), jnp.array(b), twt.GMRES()
    )
    np.testing.assert_allclose(solution.value, np.linalg.solve(matrix, b))
    assert solution.stats["num_steps"] == 3 + 1  # and one for the true residual


def test_gmres_restarts_and_transposes():
    matrix, b = jnp.eye(40) - planted(0.9, "complex", 40), jnp.arange(40.0)

    def first(b):
        return lx.linear_solve(lx.MatrixLinearOperator(matrix), b, twt.GMRES(restart=5)).value[0]

    value, slope = jax.value_and_grad(first)(b)
    assert error(slope, np.linalg.inv(matrix)[0]) < 1e-8
    assert value == pytest.approx(np.linalg.solve(matrix, b)[0])


def test_gmres_reports_a_singular_system():
    operator = lx.MatrixLinearOperator(jnp.diag(jnp.arange(5.0)))
    solution = lx.linear_solve(operator, jnp.ones(5), twt.GMRES(), throw=False)
    assert solution.result != lx.RESULTS.successful


@pytest.mark.parametrize("solver", [twt.Picard(), twt.Anderson(), twt.Newton()])
def test_a_black_box(solver):
    solution = twt.solve(
        decay(), SHORT, twt.Callback(trapezoid, convention="linear"), solver=solver
    )
    assert error(solution.ys, decay_exactly(decay(), solution.ts)) < SHORT.dt**2


def test_a_black_box_has_no_gradient():
    operator = twt.Callback(trapezoid, convention="linear")
    with pytest.raises(NotImplementedError, match="no derivatives"):
        jax.grad(lambda x0: twt.solve(decay(x0), SHORT, operator).x1.sum())(decay().x0)


def no_licence(ts, x0, us, params):
    raise OSError("licence server is down")


@pytest.mark.parametrize(
    ("fn", "message"),
    [(no_licence, "licence server is down"), (lambda ts, x0, us, p: (us[1:], x0), "must return")],
)
def test_a_black_boxs_error_reaches_the_user(fn, message):
    with pytest.raises(Exception, match=message):
        twt.solve(decay(), SHORT, twt.Callback(fn, convention="linear"))


class Offset(AbstractSolver):
    """Halves the defect, and moves even a fixed point."""

    rtol: float = 1e-10
    atol: float = 0.0
    max_steps: int = 1

    def init(self, x):
        return None

    def step(self, fn, x, fx, state):
        return Proposal(jax.tree.map(lambda a, b: (a + b) / 2 + 1, x, fx), state)


def test_a_solver_is_first_asked_after_the_guess_was_evaluated():
    system, grid, operator = affine(np.zeros((4, 4)))  # F(X) = 1
    guess = np.full((1, 4, 1), 5.0)
    solution = twt.solve(system, grid, operator, solver=Offset(), guess=guess, throw=False)
    np.testing.assert_allclose(solution.ys, (5 + 1) / 2 + 1)
    assert twt.solve(system, grid, operator, solver=Offset()).stats["sweeps"] == 1


def test_a_solver_written_for_the_first_release():
    from twt._solvers.loop import AbstractSolver, Proposal

    class Counting(AbstractSolver):
        rtol: float | None = None
        atol: float = 0.0
        max_steps: int = 100

        def init(self, x):
            return 0

        def step(self, fn, x, fx, calls):
            return Proposal(jax.tree.map(lambda a, b: jnp.where(calls, b, a), x, fx), calls + 1)

    solution = twt.solve(decay(), SHORT, solver=Counting())
    assert error(solution.ys, decay_exactly(decay(), solution.ts)) < 1e-6
