import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree
from oracles import DECAY, RING, SHORT, Affine, affine, decay, decay_exactly, error, planted

import twt

RK4_ERROR = 1e-6  # (step × rate)⁴ on the short grid, with room for the interpolation


def objective(ys):
    return jnp.sum(ys**2 * jnp.arange(1, 4)[:, None, None])


def flat(tree):
    return ravel_pytree(tree)[0]


@pytest.fixture(scope="module")
def exact_gradient():
    return flat(
        eqx.filter_jit(eqx.filter_grad(lambda s: objective(decay_exactly(s, SHORT.ts()))))(decay())
    )


def gradient(system, **options):
    return flat(eqx.filter_grad(lambda s: objective(twt.solve(s, SHORT, **options).ys))(system))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"adjoint": twt.UnrolledAdjoint(14)},
        {"adjoint": twt.NeumannAdjoint(14)},
        {"adjoint": twt.ImplicitAdjoint(linear_solver=lx.LU())},
        pytest.param({"operator": twt.Diffrax(max_steps=4), "window": 40}, marks=pytest.mark.slow),
    ],
    ids=["implicit", "unrolled", "Neumann", "LU", "diffrax"],
)
def test_closed_form(options, exact_gradient):
    assert error(gradient(decay(), **options), exact_gradient) < RK4_ERROR


@pytest.mark.slow
def test_a_warm_start_at_the_solution(exact_gradient):
    guess = twt.solve(decay(), SHORT, solver=twt.Picard(rtol=1e-13)).ys
    assert error(gradient(decay(), guess=guess), exact_gradient) < RK4_ERROR
    with pytest.raises(Exception, match="depth"):
        gradient(decay(), guess=guess, adjoint=twt.UnrolledAdjoint(1))


@pytest.mark.slow
def test_the_hessian_does_not_depend_on_the_iterations():
    def end(a):  # exp(a), where at a = 0 the guess is already the fixed point
        system = twt.System(DECAY, [[1.0]], {"rate": 0.0}, twt.Linear(a * jnp.ones((1, 1))))
        return twt.solve(system, SHORT).x1.sum()

    assert jax.jit(jax.hessian(end))(0.0) == pytest.approx(1.0)


@pytest.mark.slow
def test_hessian_in_closed_over_values_through_two_types():
    def end(values):
        a, b = values
        system = twt.System(
            {"x": twt.Dynamics(lambda t, x, u, p: a * u), "v": DECAY},
            {"x": [[1.0]], "v": [[0.0]]},
            {"x": None, "v": {"rate": 0.0}},
            lambda t, ys: {"x": ys["v"], "v": -b * ys["x"]},
        )
        return twt.solve(system, twt.Grid(1.0, 100)).x1["x"].sum()

    values = jnp.array([0.7, 1.9])
    expected = jax.hessian(lambda v: jnp.cos(jnp.sqrt(v.prod())))(values)
    assert error(jax.jit(jax.hessian(end))(values), expected) < RK4_ERROR


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_of_state_and_objective(unit, exact_gradient):
    def loss(x0):
        return unit**2 * objective(twt.solve(decay(x0), SHORT).ys / unit)

    assert error(jax.grad(loss)(unit * decay().x0)[:, 0] / unit, exact_gradient[:3]) < RK4_ERROR


@pytest.mark.slow
@pytest.mark.optimised
def test_units_of_time(exact_gradient):
    def loss(x0):
        system = decay(x0, 1e9 * decay().params["rate"], 1e9 * decay().coupling.W)
        return objective(twt.solve(system, twt.Grid(1e-9, 40)).ys)

    assert error(jax.grad(loss)(decay().x0)[:, 0], exact_gradient[:3]) < RK4_ERROR


def test_at_rest():
    system, tangent = decay(np.zeros((3, 1))), decay().x0
    _, slope = jax.jvp(lambda x0: twt.solve(decay(x0), SHORT).ys, (system.x0,), (tangent,))
    assert error(slope, decay_exactly(decay(), SHORT.ts())) < RK4_ERROR


@pytest.mark.slow
@pytest.mark.parametrize("solver", [twt.Picard(), twt.Newton()])
@pytest.mark.optimised
def test_float32_stays_float32(solver, exact_gradient):
    def loss(x0):
        solution = twt.solve(decay(x0), SHORT, solver=solver)
        assert {a.dtype for a in (solution.ts, solution.ys, solution.residual)} == {x0.dtype}
        return objective(solution.ys)

    slope = jax.grad(loss)(decay().x0.astype(jnp.float32))
    assert slope.dtype == jnp.float32
    assert error(slope[:, 0], exact_gradient[:3]) < 1e-4


@eqx.filter_jit
def weights_gradient(matrix, **options):
    system, grid, _ = affine(np.eye(12))
    return jax.grad(lambda m: twt.solve(system, grid, Affine(m), **options).ys.sum())(matrix)


@pytest.mark.parametrize("rho", [0.5, 2.0])
@pytest.mark.optimised
def test_operator_weights_on_both_sides_of_the_boundary(rho):
    matrix = planted(rho, "complex")
    inverse = np.linalg.inv(np.eye(12) - matrix)
    expected = np.outer(inverse.sum(0), inverse.sum(1))
    assert error(weights_gradient(matrix, solver=twt.Newton()), expected) < 1e-8


@pytest.mark.slow
def test_neumann_past_the_boundary():
    options = {"solver": twt.Newton(), "adjoint": twt.NeumannAdjoint(50)}
    with pytest.raises(Exception, match="Neumann series did not converge"):
        weights_gradient(planted(2.0, "real"), **options)
    assert np.abs(weights_gradient(planted(2.0, "real"), **options, throw=False)).max() > 1e10


def test_a_singular_system_has_no_gradient():
    matrix = 0.5 * np.eye(12)
    matrix[0, :2] = 1, -0.5  # x₀ = x₀ − x₁ / 2 + 1 holds for every x₀, since x₁ = 2
    guess = np.full((1, 12, 1), 2.0)
    with pytest.raises(Exception, match="singular"):
        weights_gradient(matrix, guess=guess)
    assert np.isnan(weights_gradient(matrix, guess=guess, throw=False)).all()


def test_no_gradient_at_a_point_that_did_not_converge():
    assert np.isnan(gradient(decay(), solver=twt.Picard(max_steps=2), throw=False)).all()


@pytest.mark.slow
def test_an_operator_with_a_reverse_rule_only(exact_gradient):
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))

    class ReverseOnly(twt.AbstractOperator):
        convention = "cubic"

        def __call__(self, dynamics, ts, x0, us, params):
            return twt.RK4()(dynamics, ts, x0, same(us), params)

    found = gradient(decay(), operator=ReverseOnly(), solver=twt.Newton())
    assert error(found, exact_gradient) < RK4_ERROR
    assert twt.spectrum(decay(), SHORT, ReverseOnly()).causal


@pytest.mark.slow
def test_the_entries_of_a_sparse_coupling():
    W = sparse.BCOO.fromdense(RING, nse=4)  # one entry is padding

    def system(data, form):
        return decay(W=form(sparse.BCOO((data, W.indices), shape=W.shape)))

    found = jax.grad(lambda data: twt.solve(system(data, lambda W: W), SHORT).x1.sum())(W.data)
    exact = jax.grad(
        lambda data: decay_exactly(system(data, sparse.todense), SHORT.ts())[:, -1].sum()
    )
    assert error(found, exact(W.data)) < RK4_ERROR


@pytest.mark.slow
def test_a_reverse_rule_on_a_parameter_alone(exact_gradient):
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    dynamics = twt.Dynamics(lambda t, x, u, p: DECAY.field(t, x, u, {"rate": same(p["rate"])}))
    plain = decay()
    system = twt.System(dynamics, plain.x0, plain.params, plain.coupling)
    assert error(gradient(system), exact_gradient) < RK4_ERROR


@pytest.mark.slow
def test_a_short_window_needs_no_linear_solver(exact_gradient):
    class Broken(twt.GMRES):
        def compute(self, state, vector, options):
            return jax.tree.map(lambda b: jnp.nan * b, vector), lx.RESULTS.breakdown, {}

    adjoint = twt.ImplicitAdjoint(linear_solver=Broken())
    assert error(gradient(decay(), adjoint=adjoint, window=4), exact_gradient) < RK4_ERROR
    with pytest.raises(Exception, match="linear solve"):
        weights_gradient(planted(2.0, "real"), solver=twt.Newton(), adjoint=adjoint)
