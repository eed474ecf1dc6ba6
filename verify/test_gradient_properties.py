"""Implicit, unrolled and differenced gradients of nonlinear systems, across Picard's boundary."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from oracles import error

import twt
from refutation import assert_refuted
from twt_verify import strategies

MODULES, WINDOW, HIDDEN = 3, 4, 6
NEWTON = twt.Newton(rtol=1e-12, max_steps=30)
INSIDE, PAST = 0.7, 1.3  # radii at which Picard's fate is clear within DEPTH sweeps
DEPTH = 120  # INSIDE to this power is below round-off
UNROLLED_ERROR = 1e-8  # a hundred times the tolerance of the adjoint's linear solve
STEP = 1e-4  # of differences of fourth order, at which the solver's tolerance costs 1e-8
DIFFERENCE_ERROR = 1e-6  # that cost, amplified by (I − J)⁻¹
DIRECTIONS = 2  # so that the slopes are not all small by chance
SIDES = pytest.mark.parametrize("inside", [True, False], ids=["inside", "past"])


class Problem(NamedTuple):
    system: twt.System
    operator: twt.AbstractOperator
    grid: twt.Grid


def variables(problem):
    groups = {
        "states": problem.system.x0,
        "parameters": problem.system.params,
        "coupling weights": problem.system.coupling.W,
        "network weights": problem.operator,
    }
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, float)), groups)


# The one program gives the values too, since compiling another takes longer than all its runs.
@eqx.filter_jit
@functools.partial(eqx.filter_value_and_grad, has_aux=True)
def evaluate(values, problem, guess, adjoint=twt.ImplicitAdjoint()):  # noqa: B008
    coupling = twt.Linear(values["coupling weights"])
    system = twt.System(problem.system.dynamics, values["states"], values["parameters"], coupling)
    options = {"solver": NEWTON, "adjoint": adjoint, "guess": guess, "throw": False}
    solution = twt.solve(system, problem.grid, values["network weights"], **options)
    return jnp.mean(jnp.sin(solution.ys + 1)), solution


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def solved(problem):
    held = jnp.repeat(jnp.asarray(problem.system.x0)[:, None, :1], problem.grid.steps + 1, 1)
    (_, solution), _ = evaluate(variables(problem), problem, held)
    return solution


def gradients_agree(inside, problem):
    values, ys, rng = variables(problem), solved(problem).ys, np.random.default_rng(0)
    (_, solution), implicit = evaluate(values, problem, ys)
    assert solution.successful

    def moved(name, change):
        there = values | {name: jax.tree.map(np.add, values[name], change)}
        (value, nearby), _ = evaluate(there, problem, ys)
        assert nearby.successful
        return float(value)

    for name in values:
        gradient, unravel = ravel_pytree(implicit[name])
        directions, differences = rng.normal(size=(DIRECTIONS, gradient.size)), []
        for direction in directions:
            step = STEP / np.linalg.norm(direction)
            a, b, c, d = (moved(name, unravel(n * step * direction)) for n in (-2, -1, 1, 2))
            differences.append((a - 8 * b + 8 * c - d) / (12 * step))
        found = error(directions @ gradient, np.array(differences))
        assert found < DIFFERENCE_ERROR, f"Differences disagree in the {name}."

    (_, swept), unrolled = evaluate(values, problem, ys, twt.UnrolledAdjoint(DEPTH))
    assert bool(swept.successful) == inside, "Unrolling must succeed exactly inside the boundary."
    for name in values if inside else ():
        found = error(flat(unrolled[name]), flat(implicit[name]))
        assert found < UNROLLED_ERROR, f"Unrolling disagrees in the {name}."


def _fitzhugh_nagumo(t, x, u, p):
    return jnp.stack([x[0] - x[0] ** 3 / 3 - x[1] + p["current"] + u[0], p["rate"] * x[0]])


NEURONS = twt.System(
    twt.Dynamics(_fitzhugh_nagumo, lambda t, x, p: x[:1]),
    [[1.5, 0.2], [-1.0, -0.4], [0.3, 0.6]],
    {"current": np.array([0.8, -0.3, 0.4]), "rate": 0.3},
    twt.Diffusive(1.0),
)
RING = np.roll(np.eye(MODULES), 1, 0) - np.eye(MODULES)


class Corrected(twt.AbstractOperator):
    """RK4, plus a small network of the window's inputs that moves the outputs and the end state.

    The input also passes straight to the output, so that ρ is about the coupling's own.
    """

    convention, window = "cubic", WINDOW
    first: jax.Array
    second: jax.Array

    def corrections(self, us):
        found = self.second @ jnp.tanh(self.first @ us[:, 0])
        return us + found[:-2, None], found[-2:]

    def __call__(self, dynamics, ts, x0, us, params):
        exact = twt.RK4(self.convention)(dynamics, ts, x0, us, params)
        return jax.tree.map(jnp.add, exact, self.corrections(us))


def couplings(low, high):
    """Connected graphs, whose largest eigenvalue has a modulus in this range."""

    def scaled(graph, modulus):
        weights = np.asarray(graph.W) + 0.2 * RING
        return twt.Linear(modulus * weights / np.abs(np.linalg.eigvals(weights)).max())

    return st.builds(scaled, strategies.graphs(MODULES), st.floats(low, high))


@st.composite
def neurons(draw, inside, kind=Corrected):
    """In three windows, so that derivatives also pass through the states that are handed over."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    first, second = rng.normal(size=(HIDDEN, WINDOW + 1)), rng.normal(size=(WINDOW + 3, HIDDEN))
    # The network's gain is at most 0.1, and the equation's is below the window's length of 0.2.
    operator = kind(first / np.linalg.norm(first, 2), 0.1 * second / np.linalg.norm(second, 2))
    strengths = couplings(0.05, INSIDE / 1.3) if inside else couplings(PAST / 0.7, 4.0)
    system = draw(strategies.systems(NEURONS, couplings=strengths))
    return Problem(system, operator, twt.Grid(0.6, 3 * WINDOW))


@SIDES
@given(data=st.data())
def test_with_a_drawn_network(inside, data):
    gradients_agree(inside, data.draw(neurons(inside)))


class FrozenJacobian(Corrected):
    """Takes `∂f/∂x` at the window's first state, which is right for every linear system."""

    def __call__(self, dynamics, ts, x0, us, params):
        def field(t, x, u, p):
            start, here, *rest = jax.lax.stop_gradient((x0, x, u, p))
            _, change = jax.jvp(lambda x: dynamics.field(t, x, *rest), (start,), (x - here,))
            return dynamics.field(t, here, u, p) + change

        return super().__call__(dataclasses.replace(dynamics, field=field), ts, x0, us, params)


class DetachedEndState(Corrected):
    """Hides how the weights move the end state, which is right in a single window."""

    def corrections(self, us):
        return super().corrections(us)[0], Corrected.corrections(jax.lax.stop_gradient(self), us)[1]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (DetachedEndState, "Differences disagree in the network weights"),
        pytest.param(FrozenJacobian, "Differences disagree", marks=pytest.mark.slow),
    ],
)
@SIDES
def test_a_wrong_derivative_is_refuted(fault, message, inside):
    assert_refuted(functools.partial(gradients_agree, inside), neurons(inside, fault), message)


@pytest.mark.slow
@SIDES
@settings(max_examples=3)  # each takes many seconds
@given(data=st.data())
def test_with_the_shipped_network(inside, data):
    like, grid = twt.systems.van_der_pol(MODULES, mu=2.0), twt.Grid(30.0, 1500)
    strengths = couplings(0.05, 0.4) if inside else couplings(1.5, 2.0)
    system = data.draw(strategies.systems(like, spread=0.2, couplings=strengths))
    problem = Problem(system, twt.systems.surrogate("van-der-pol-mlp"), grid)
    solution = solved(problem)
    assume(solution.successful)
    rho = twt.spectrum(system, grid, problem.operator, at=solution.ys).rho
    assume(rho < INSIDE if inside else rho > PAST)
    gradients_agree(inside, problem)
