import jax
import jax.numpy as jnp
import numpy as np
import pytest

from twt.learn._windowed.training.penalties import mean_square_gain, spectral_radius

KEY = jax.random.key(0)


def test_a_random_probe_measures_the_frobenius_norm():
    gains = jnp.zeros(50).at[0].set(5)
    probe = jax.vmap(lambda key: mean_square_gain(lambda u: gains * u, jnp.zeros(50), key))
    # One probe's relative deviation is √2, so that of 5,000 is 2%.
    assert jax.jit(probe)(jax.random.split(KEY, 5000)).mean() == pytest.approx(25 / 50, rel=0.1)


@pytest.mark.parametrize(
    "matrix",
    [[[2.0, 30.0], [0.0, 0.5]], [[0.0, -8.0], [0.5, 0.0]]],
    ids=["far from normal", "a complex pair"],
)
def test_power_iteration_measures_the_spectral_radius_and_its_slope(matrix):
    def radius(scale):
        return spectral_radius(lambda u: scale * jnp.array(matrix) @ u, jnp.zeros(2), KEY)

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(radius))(1.0), (2, 2), rtol=1e-5)
