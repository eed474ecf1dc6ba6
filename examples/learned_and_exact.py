"""Learned oscillators that shake an exact mass: `twt verify examples/learned_and_exact.py`."""

import jax.numpy as jnp

import twt
import twt_verify

oscillators = twt.systems.van_der_pol(modules=4)
mass = twt.Dynamics(lambda t, x, u, p: jnp.stack([x[1], u[0] - x[1]]), lambda t, x, p: x[:1])


def springs(t, ys):
    stretch = ys["mass"] - ys["oscillator"]
    return {"oscillator": 0.5 * stretch, "mass": -0.5 * stretch.sum(0, keepdims=True)}


system = twt.System(
    dynamics={"oscillator": oscillators.dynamics, "mass": mass},
    x0={"oscillator": oscillators.x0, "mass": [[0.0, 0.0]]},
    params={"oscillator": oscillators.params, "mass": None},
    coupling=springs,
)
case = twt_verify.Case(
    system,
    twt.Grid(t1=6.0, steps=300),  # the step that the surrogate was trained for
    operator={"oscillator": twt.systems.surrogate("van-der-pol"), "mass": twt.RK4()},
    name="learned and exact",
)
