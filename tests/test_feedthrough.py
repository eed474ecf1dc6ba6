"""JAX modules with feedthrough or without a state, and the convention "nearest"."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twt

GRID = twt.Grid(1.0, 20)


def loop(gain, x0=1.0):
    """`x' = u − x` and `y = x + gain u`, with `u = −y`. So `u = −x / (1 + gain)`."""
    dynamics = twt.Dynamics(
        lambda t, x, u, p: u - x, lambda t, x, u, p: x + p * u, feedthrough=True
    )
    return twt.System(dynamics, jnp.full((1, 1), x0), gain, twt.Linear([[-1.0]]))


def loop_exact(gain, x0, t):
    return x0 * jnp.exp(-(1 + 1 / (1 + gain)) * t) / (1 + gain)


@pytest.mark.slow
@pytest.mark.parametrize("run", [twt.solve, twt.integrate])
def test_a_loop_whose_gain_is_above_one(run):
    solution = run(loop(3.0), GRID)
    np.testing.assert_allclose(solution.ys[0, :, 0], loop_exact(3.0, 1.0, solution.ts), rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_through_a_loop():
    found = jax.grad(lambda *a: twt.solve(loop(*a), GRID).ys[0, -1, 0], (0, 1))(3.0, 2.0)
    np.testing.assert_allclose(found, jax.grad(loop_exact, (0, 1))(3.0, 2.0, 1.0), rtol=1e-4)


def draining(opening):
    """A tank and a valve without a state: `√level` falls linearly."""
    modules = {
        "tank": twt.Dynamics(lambda t, x, u, p: -u, inputs=["outflow"], outputs=["level"]),
        "valve": twt.Dynamics(
            None,
            lambda t, x, u, p: p * jnp.sqrt(u),
            inputs=["level"],
            outputs=["flow"],
            feedthrough=True,
        ),
    }
    wires = {"tank.outflow": "valve.flow", "valve.level": "tank.level"}
    return twt.connect(modules, wires, {"tank": [1.0]}, {"valve": opening})


@pytest.mark.slow
def test_a_module_without_a_state_and_its_gradient():
    def level(opening):
        return twt.solve(draining(opening), GRID)["tank.level"][-1]

    np.testing.assert_allclose(jax.value_and_grad(level)(0.8), [0.6**2, -0.6], rtol=1e-6)


def test_the_number_of_inputs_need_not_be_declared():
    mix = twt.Dynamics(None, lambda t, x, u, p: t + jnp.array([[1.0, 2, 3]]) @ u, feedthrough=True)
    system = twt.System(mix, [None, None], None, lambda t, ys: ys[::-1].repeat(3, 1))
    solution = twt.solve(system, GRID)
    np.testing.assert_allclose(solution.ys[1, :, 0], -solution.ts / 5, atol=1e-9)


@pytest.mark.parametrize(
    ("output", "run"),
    [
        (lambda t, x, u, p: u + 1, twt.solve),
        (lambda t, x, u, p: u**2 + 0.4 * t, twt.solve),
        (lambda t, x, u, p: u**2 + 0.4 * t, twt.integrate),
    ],
    ids=["singular", "lost on the way", "monolithic"],
)
def test_a_loop_without_a_solution(output, run):
    system = twt.System(twt.Dynamics(None, output, feedthrough=True), [None], None, lambda t, y: y)
    with pytest.raises(twt.SolveError, match="No solution was found for an algebraic loop"):
        run(system, GRID)


@pytest.mark.parametrize("operator", [twt.RK4("nearest", 2), twt.Diffrax(convention="nearest")])
def test_nearest_holds_each_sample_for_half_a_step(operator):
    dynamics = twt.Dynamics(lambda t, x, u, p: u - x, lambda t, x, u, p: x + u, feedthrough=True)
    ts, us, decay = jnp.array([0.0, 0.2]), jnp.array([[1.0], [3.0]]), np.exp(-0.1)
    ys, x1 = operator(dynamics, ts, jnp.zeros(1), us, None)
    expected = 3 + (1 - decay - 3) * decay
    np.testing.assert_allclose([*ys[:, 0], *x1], [1, expected + 3, expected], rtol=1e-6)


def _solve(dynamics, x0):
    return twt.solve(twt.System(dynamics, x0, None, twt.Diffusive(1.0)), GRID)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: twt.Dynamics(None), "`output` must be a function"),
        (lambda: _solve(twt.Dynamics(None, lambda t, x, u, p: u), [None]), "feedthrough=True"),
        (lambda: _solve(twt.Dynamics(None, lambda t, x, p: t[None]), [[1.0]]), r"\[None\] \*"),
        (lambda: _solve(twt.Dynamics(lambda *a: a[1], outputs=["a"]), [[1, 2]]), "returns 2"),
        (lambda: twt.learn.train(loop(1.0), GRID), "no feedthrough"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
