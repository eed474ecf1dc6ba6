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


def check(command, devices, total):
    flags = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    flags["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    run = subprocess.run(command, env=os.environ | flags, capture_output=True, timeout=300)
    assert run.returncode == 0, run.stderr.decode()
    found = json.loads(run.stdout.splitlines()[-1])

    def monolithic(k):
        system = twt.systems.van_der_pol(MODULES)
        system = dataclasses.replace(system, params={"mu": 1.0, "k": k})
        return jnp.mean(twt.integrate(system, twt.Grid(3.0, 150)).ys[:, ::10] ** 2)

    value, gradient = jax.value_and_grad(monolithic)(twt.systems.van_der_pol(MODULES).params["k"])
    assert found["value"] == pytest.approx(float(value), rel=1e-6)
    assert found["gradient norm"] == pytest.approx(float(jnp.linalg.norm(gradient)), rel=1e-6)
    assert found["modules on each device"] == [MODULES // total] * 2


def test_four_devices():
    check([*EXAMPLE, "--modules", str(MODULES)], devices=4, total=4)


def test_two_processes():
    if not all(map(shutil.which, ["unshare", "ip", "hostname"])):
        pytest.skip("a network namespace needs unshare, ip and hostname")
    if (probe := subprocess.run([*ISOLATED, LOOPBACK], capture_output=True, text=True)).returncode:
        pytest.skip(f"a network namespace cannot be made: {probe.stderr.strip()}")
    member = f"{shlex.join(EXAMPLE)} --modules {MODULES} --coordinator localhost:7531 --processes 2"
    script = f"{LOOPBACK}; {member} --id 1 >&2 & {member} --id 0; wait $!"
    check([*ISOLATED, script], devices=1, total=2)
