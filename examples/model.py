"""A model of your own: five pendulums on a ring of springs.

twt verify examples/model.py
twt train examples/model.py --out model.safetensors
"""

import jax.numpy as jnp
import numpy as np

import twt
import twt_verify


def pendulum(t, x, u, p):
    angle, speed = x
    return jnp.stack([speed, -p["gravity"] * jnp.sin(angle) - 0.1 * speed + u[0]])


ring = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0) - 2 * np.eye(5)
system = twt.System(
    dynamics=twt.Dynamics(pendulum, output=lambda t, x, p: x[:1]),
    x0=[[1.5, 0.0], [0.5, 0.0], [-0.3, 0.4], [-1.0, 0.0], [0.2, -0.5]],
    params={"gravity": [0.8, 0.9, 1.0, 1.1, 1.2]},
    coupling=twt.Linear(0.3 * ring),
)
grid = twt.Grid(t1=10.0, steps=500)
case = twt_verify.Case(system, grid, name="pendulums")
