import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import jv

import twt

seeds = st.integers(0, 2**32 - 1)
# Least squares, a spline, and more coefficients than samples.
shapes = st.sampled_from([(8, 26), (256, 1501), (8, 4)])


def test_samples_are_their_own_coefficients():
    basis, samples = twt.Samples(), jnp.arange(6.0).reshape(3, 2)
    assert basis.size(3) == 3
    np.testing.assert_array_equal(basis.encode(samples), samples)
    np.testing.assert_array_equal(basis.decode(samples, 3), samples)


@pytest.mark.parametrize(("n", "points", "frequency"), [(12, 26, 1.0), (256, 1501, 40.0)])
def test_a_cosine_has_the_bessel_coefficients_of_jacobi_and_anger(n, points, frequency):
    orders = np.arange(n)
    expected = np.where(orders, 2, 1) * np.cos(orders * np.pi / 2) * jv(orders, frequency)
    found = twt.Chebyshev(n).encode(jnp.cos(frequency * jnp.linspace(-1, 1, points)))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@given(shapes, seeds)
def test_the_transform_is_linear(shape, seed):
    (n, points), rng = shape, np.random.default_rng(seed)
    encode, (a, b), weight = twt.Chebyshev(n).encode, rng.normal(size=(2, points, 3)), rng.normal()
    np.testing.assert_allclose(encode(a + weight * b), encode(a) + weight * encode(b), atol=1e-12)


@given(shapes, seeds)
def test_the_transform_commutes_with_linear_coupling(shape, seed):
    (n, points), rng = shape, np.random.default_rng(seed)
    encode, ys = twt.Chebyshev(n).encode, rng.normal(size=(points, 3, 1))
    for coupling in twt.Linear(rng.normal(size=(3, 3))), twt.Diffusive(rng.normal()):
        couple = jax.vmap(coupling, (None, 0))
        np.testing.assert_allclose(encode(couple(0.0, ys)), couple(0.0, encode(ys)), atol=1e-12)


@given(st.floats(0.5, 5), st.floats(0, 2), seeds)
def test_256_coefficients_rebuild_oscillators_to_under_one_percent(mu, coupling, seed):
    system = twt.systems.van_der_pol(20, mu, coupling, seed)
    ys = twt.integrate(system, twt.Grid(30.0, 1500)).ys[..., 0].T
    basis = twt.Chebyshev(256)
    assert np.linalg.norm(basis.decode(basis.encode(ys), 1501) - ys) < 0.01 * np.linalg.norm(ys)


@pytest.mark.parametrize(("n", "points"), [(8, 26), (16, 26), (26, 26), (40, 26), (256, 1501)])
def test_noise_in_the_samples_is_not_amplified(n, points):
    # Plain least squares has a gain of 1e6 at (256, 1501).
    assert np.linalg.norm(twt.Chebyshev(n).encode(jnp.eye(points)), 2) < 10


@pytest.mark.parametrize("points", [2, 3, 4, 26])
def test_a_line_survives_in_a_window_of_any_length(points):
    basis, line = twt.Chebyshev(32), 1 + 2 * jnp.linspace(-1, 1, points)
    np.testing.assert_allclose(basis.encode(line), np.pad([1, 2], (0, 30)), atol=1e-12)


def test_float32_stays_float32_and_keeps_its_digits():
    basis, samples = twt.Chebyshev(256), jnp.sin(jnp.linspace(0, 30, 1501)).astype(jnp.float32)
    rebuilt = basis.decode(basis.encode(samples), 1501)
    assert basis.encode(samples).dtype == rebuilt.dtype == jnp.float32
    np.testing.assert_allclose(rebuilt, samples, atol=100 * np.finfo(np.float32).eps)


@pytest.mark.parametrize("n", [0, 2.5, True, "8"])
def test_the_size_must_be_a_positive_integer(n):
    with pytest.raises(ValueError, match="`n` must be an integer"):
        twt.Chebyshev(n)
