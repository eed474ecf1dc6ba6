"""Inputs sharded over the modules give a sharded solve and gradient, with the same numbers."""

import dataclasses
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import twt

EXAMPLE = [sys.executable, str(Path(__file__).parents[1] / "examples" / "cluster.py")]
MODULES = 16
# Gloo binds to the address of the host's name, so the processes get a network of their own.
ISOLATED = ["unshare", "--net", "--uts", "sh", "-ec"]
LOOPBACK = "ip link set lo up; hostname localhost"


def run_on_devices(command, devices):
    flags = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(command, env=os.environ | flags, capture_output=True, timeout=300)
    assert run.returncode == 0, run.stderr.decode()
    return run.stdout


def check(command, devices, total):
    found = json.loads(run_on_devices(command, devices).splitlines()[-1])

    def monolithic(k):
        system = twt.systems.van_der_pol(MODULES)
        system = dataclasses.replace(system, params={"mu": 1.0, "k": k})
        return jnp.mean(twt.integrate(system, twt.Grid(3.0, 150)).ys[:, ::10] ** 2)

    value, gradient = jax.value_and_grad(monolithic)(twt.systems.van_der_pol(MODULES).params["k"])
    assert found["value"] == pytest.approx(float(value), rel=1e-6)
    assert found["gradient norm"] == pytest.approx(float(jnp.linalg.norm(gradient)), rel=1e-6)
    assert found["modules on each device"] == [MODULES // total] * 2


@pytest.mark.slow
def test_four_devices():
    check([*EXAMPLE, "--modules", str(MODULES)], devices=4, total=4)


EXPLICIT = """
import contextlib, dataclasses, jax, numpy as np, twt
jax.config.update("jax_enable_x64", True)
mesh, grid = jax.make_mesh((4,), ("modules",)), twt.Grid(1.0, 20)
plain = twt.systems.van_der_pol(8)
by_module = jax.NamedSharding(mesh, jax.P("modules"))
x0, k = jax.device_put((plain.x0, plain.params["k"]), by_module)

def system(x0, k):
    return dataclasses.replace(plain, x0=x0, params={"mu": 1.0, "k": k})

def slope(entry):
    return jax.jit(jax.grad(lambda k, x0: (entry(system(x0, k), grid).ys ** 2).mean()))

expected = twt.integrate(plain, grid).ys, slope(twt.integrate)(plain.params["k"], plain.x0)
for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
    with context():
        found = twt.solve(system(x0, k), grid).ys, slope(twt.solve)(k, x0)
        monolithic = twt.integrate(system(x0, k), grid).ys
    for a, b in zip((*found, monolithic), (*expected, expected[0])):
        assert len(a.addressable_data(0)) == 2
        np.testing.assert_allclose(a, b, atol=1e-5)
assert twt.spectrum(system(x0, k), grid, twt.RK4("start")).rho == 0
"""


@pytest.mark.slow
def test_a_mesh_with_explicit_axes():
    run_on_devices([sys.executable, "-c", EXPLICIT], 4)


@pytest.mark.slow
def test_two_processes():
    if not all(map(shutil.which, ["unshare", "ip", "hostname"])):
        pytest.skip("a network namespace needs unshare, ip and hostname")
    if (probe := subprocess.run([*ISOLATED, LOOPBACK], capture_output=True, text=True)).returncode:
        pytest.skip(f"a network namespace cannot be made: {probe.stderr.strip()}")
    member = f"{shlex.join(EXAMPLE)} --modules {MODULES} --coordinator localhost:7531 --processes 2"
    script = f"{LOOPBACK}; {member} --id 1 >&2 & {member} --id 0; wait $!"
    check([*ISOLATED, script], devices=1, total=2)


_DELAYED = """
import dataclasses, jax, twt
from jax.sharding import NamedSharding, PartitionSpec
from benchmarks import brain

def loss(x0, speed):
    system = dataclasses.replace(brain.network(speed), x0=x0)
    ys = twt.solve(system, twt.Grid(50.0, 50), save_every=10).ys
    return (ys**2).mean(), ys

gradient = jax.jit(jax.grad(loss, 1, has_aux=True))
modules = NamedSharding(jax.make_mesh((4,), ("modules",)), PartitionSpec("modules"))
alone, _ = gradient(brain.X0, 5.0)
sharded, ys = gradient(jax.device_put(brain.X0, modules), 5.0)
print(abs(sharded / alone - 1), len(ys.addressable_shards[0].data))
"""


@pytest.mark.slow
def test_a_field_of_the_user_with_delays_on_four_devices(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    apart, modules = run_on_devices([sys.executable, "-c", _DELAYED], 4).split()
    assert float(apart) < 1e-3
    assert int(modules) == 76 / 4
