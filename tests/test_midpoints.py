import jax
import jax.numpy as jnp
import numpy as np
import pytest

from twt._core.operators.conventions import cubic_midpoints


@pytest.mark.parametrize("points", [2, 3, 4, 11, 18])
def test_a_polynomial_is_met_and_so_is_its_derivative(points):
    polynomial = np.polynomial.Polynomial([1.0, -2.0, 0.5, 0.25][:points])
    ts = np.arange(points)[:, None]
    us = jnp.asarray(polynomial(ts))
    for found in jax.jvp(cubic_midpoints, (us,), (us,)):
        np.testing.assert_allclose(found, polynomial(np.maximum(ts - 0.5, 0)), atol=1e-13)


@pytest.mark.parametrize("points", [11, 40])
def test_the_derivative_uses_the_same_samples(points):
    us = jnp.asarray(np.random.default_rng(0).normal(size=(points, 2)))
    np.testing.assert_allclose(*jax.jvp(cubic_midpoints, (us,), (us,)), atol=1e-14)
