"""What twt assumes of JAX."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import SHORT, decay, decay_exactly, error, trapezoid

import twt

HIGHEST = jax.lax.Precision.HIGHEST


def precisions(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"]
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from precisions(inner)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [twt.Anderson(), twt.Newton()], ids=["Anderson", "Newton"])
@pytest.mark.parametrize("learned", [False, True], ids=["exact", "learned"])
def test_no_product_may_use_tf32(solver, learned):
    oscillators = twt.systems.van_der_pol(3)
    operator = twt.systems.surrogate("van-der-pol") if learned else twt.RK4()

    def field(t, x, u, p):
        return jnp.eye(2, dtype=x.dtype) @ oscillators.dynamics.field(t, x, u, p)

    def total(x0):
        dynamics = twt.Dynamics(field, oscillators.dynamics.output)
        system = twt.System(dynamics, x0, oscillators.params, twt.Linear(np.eye(3)))
        return twt.solve(system, twt.Grid(1.0, 50), operator, solver=solver).ys.sum()

    jaxpr = jax.make_jaxpr(jax.grad(total))(oscillators.x0.astype("float32"))
    assert set(precisions(jaxpr)) == {(HIGHEST, HIGHEST)}


@pytest.mark.parametrize(
    "jit", [lambda f: f, jax.jit, eqx.filter_jit], ids=["eager", "jit", "filter_jit"]
)
def test_one_except_clause_catches_every_failure(jit):
    run = jit(lambda rate: twt.solve(decay(rate=rate * jnp.ones(3)), SHORT).x1)
    for _ in range(2):  # after a success, JAX calls by another route, which raises another type
        run(jnp.array(1.0))
        with pytest.raises(twt.SolveError, match="The solve failed"):
            run(jnp.array(np.nan)).block_until_ready()


def test_an_eager_failure_is_an_equinox_error():
    with pytest.raises(eqx.EquinoxRuntimeError):
        twt.solve(decay(rate=np.full(3, np.nan)), SHORT)


def test_a_callback_in_an_x64_context_gets_all_digits():
    seen = []

    def fn(ts, x0, us, params):
        seen.append(float(params["rate"]))
        return trapezoid(ts, x0, us, params)

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            # Large enough for JAX to run it on a thread of its own.
            system, grid = decay(rate=(0.1, 0.1, 0.1)), twt.Grid(1.0, 2000)
            found = twt.solve(system, grid, twt.Callback(fn, "linear"), window=1000)
            assert error(found.ys, decay_exactly(system, found.ts)) < grid.dt**2
    finally:
        jax.config.update("jax_enable_x64", True)
    assert set(seen) == {0.1}


@dataclasses.dataclass
class Simulator:
    calls: int = 0

    def __call__(self, *args):
        self.calls += 1
        return trapezoid(*args)


def test_a_callback_that_cannot_be_hashed():
    operator = twt.Callback(Simulator(), "linear")
    found = twt.solve(decay(), SHORT, operator)
    assert error(found.ys, decay_exactly(decay(), found.ts)) < SHORT.dt**2
    assert operator.fn.calls == 3 * found.stats["sweeps"]
