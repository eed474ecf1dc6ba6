import jax
import numpy as np
import pytest

from twt._base.extrapolation import by_matrix_products
from twt._core.guess import extrapolate


@pytest.mark.parametrize("modules", [3, 300])
@pytest.mark.parametrize("continued", [by_matrix_products, jax.jit(extrapolate, static_argnums=1)])
def test_the_guess_continues_a_cubic(continued, modules):
    ts = np.arange(21.0)[None, :, None] / 10
    ys = (ts**3 - ts) * np.linspace(1, 2, modules)
    np.testing.assert_allclose(continued(ys[:, :11], 11), ys[:, 10:], atol=1e-9)
