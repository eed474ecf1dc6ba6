import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twt
from twt.learn._windowed.data.fingerprint import EquationSamples

ARGUMENTS = {
    "dynamics": None,
    "ts": np.linspace(0, 0.5, 6),
    "x0": np.ones(1),
    "us": np.zeros((4, 1)),
    "params": {"rate": 1.0, "gains": np.array([1.0, 2.0])},
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_computes_in_the_dtype_of_the_state(surrogate, dtype):
    ys, x1 = eqx.filter_jit(surrogate)(**ARGUMENTS | {"x0": np.ones(1, dtype)})
    assert ys.dtype == x1.dtype == dtype
    # x' = −x + 2 sin t from 1 has the solution 2 exp(−t) + sin t − cos t.
    np.testing.assert_allclose(x1, 2 * np.exp(-0.5) + np.sin(0.5) - np.cos(0.5), rtol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ts": np.zeros(11)}, "steps: 5, but got 10"),
        ({"x0": np.ones(2)}, r"state of shape: \(1,\), but got \(2,\)"),
        ({"us": np.ones((4, 2))}, "inputs of shape"),
        ({"params": {"speed": 1.0, "gains": np.ones(2)}}, "parameters.*rate.*speed"),
    ],
)
def test_other_shapes_are_refused(surrogate, change, message):
    with pytest.raises(ValueError, match=message):
        surrogate(**ARGUMENTS | change)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (twt.Grid(4.0, 80), "a step of 0.1, but the grid's is 0.05"),
        (twt.Grid(3.3, 33), "windows of 5 steps"),
        (twt.Grid(8.0, 80), "forced system from t = 0 to 4"),
    ],
)
def test_other_grids_are_refused(surrogate, system, other, message):
    with pytest.raises(ValueError, match=message):
        twt.solve(system, other, surrogate)


@pytest.mark.parametrize("x64", [False, True])
def test_the_fingerprint_knows_its_equation(surrogate, system, x64):
    with jax.enable_x64(x64):
        assert surrogate.fingerprint.distance(system.dynamics) < 10 * np.finfo(np.float32).eps


def test_the_fingerprint_measures_another_equation(surrogate, system):
    field, distance = system.dynamics.field, surrogate.fingerprint.distance
    assert distance(twt.Dynamics(lambda *a: 0.99 * field(*a))) == pytest.approx(0.01, rel=1e-3)
    assert distance(twt.Dynamics(field, lambda t, x, p: -x)) == pytest.approx(2)
    assert distance(twt.Dynamics(field, lambda t, x, p: jnp.tile(x, 2))) == math.inf
    assert distance(twt.Dynamics(lambda t, x, u, p: p["speed"] * x)) == math.inf


class Pair(NamedTuple):
    b: float
    a: float


class Spring(eqx.Module):
    k: float

    def force(self, x):
        return -self.k * x


ONES, TWOS = np.ones(3, np.float32), np.full(3, 2, np.float32)
PROBES = ONES, ONES[:, None], ONES[:, None]


@pytest.mark.parametrize(
    ("params", "read"),
    [
        (None, lambda p: 1),
        (TWOS, lambda p: p),
        ([ONES, (TWOS, np.arange(3))], lambda p: p[0] - p[1][0] * p[1][1]),
        (Pair(ONES, TWOS), lambda p: p.a - 3 * p[0]),
        ({"mode": "fast", "by": {1: TWOS}}, lambda p: p["by"][1] * len(p["mode"])),
    ],
)
def test_the_fingerprint_keeps_the_structure_of_the_parameters(params, read):
    dynamics = twt.Dynamics(lambda t, x, u, p: read(p) * x)
    assert EquationSamples(dynamics, *PROBES, params).fingerprint().distance(dynamics) == 0


def test_parameters_with_methods_are_lent_by_the_caller():
    dynamics = twt.Dynamics(lambda t, x, u, p: p.force(x))
    fingerprint = EquationSamples(dynamics, *PROBES, Spring(TWOS)).fingerprint()
    assert fingerprint.distance(dynamics, Spring(7.0)) == 0
    with pytest.raises(ValueError, match="Pass `params`"):
        fingerprint.distance(dynamics)
