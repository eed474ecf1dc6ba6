"""`twt verify` as a whole process, with an empty cache and with a filled one."""

import pytest

from benchmarks import command

MODEL = """
import jax.numpy as jnp, twt, twt_verify

def pendulum(t, x, u, p):
    return jnp.stack([x[1], -p["g"] * jnp.sin(x[0]) + u[0]])

dynamics = twt.Dynamics(pendulum, output=lambda t, x, p: x[:1])
system = twt.System(dynamics, [[1.0, 0.0], [-0.5, 0.2]], {{"g": [{g}, 1.1]}}, twt.Diffusive(0.5))
grid = twt.Grid(t1=10.0, steps=500)
ys = twt.solve(system, grid).ys
case = twt_verify.Case(system, grid, operator=twt.{operator}(), name="pendulums")
"""


def verify(folder, operator=None, g=0.9):
    """Check the model with `operator`, or without one the built-in cases."""
    (folder / "model.py").write_text(MODEL.format(g=g, operator=operator))
    command.verify(folder, *(["model.py"] if operator else []))


@pytest.mark.parametrize("operator", ["RK4", "Diffrax", None])
def test_first(benchmark, tmp_path, operator):
    benchmark.pedantic(verify, (tmp_path, operator))


@pytest.mark.parametrize("g", [0.9, 0.95], ids=["same", "changed"])
def test_again(benchmark, tmp_path, g):
    verify(tmp_path, "RK4")
    benchmark.pedantic(verify, (tmp_path, "RK4", g))
