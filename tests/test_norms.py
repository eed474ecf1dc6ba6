import jax
import numpy as np
import pytest

from twt._core.solvers.norms import defect_and_size
from twt._cosim.iteration import norms


def in_numpy(x, fx):
    return norms.defect_and_size(*([np.float64(each["a"])] for each in (x, fx)))


@pytest.mark.parametrize("measure", [in_numpy, jax.jit(defect_and_size)], ids=["np", "jax"])
@pytest.mark.parametrize(
    ("dtype", "unit"),
    [("float32", 1e-30), ("float32", 3e37), ("float64", 1e-300), ("float64", 1e307)],
)
def test_norms_hold_where_squares_leave_the_range(measure, dtype, unit):
    x = np.array([[[3.0], [4.0]], [[0.0], [0.0]]], dtype) * np.dtype(dtype).type(unit)
    defect, size = measure({"a": x}, {"a": x / 2})
    np.testing.assert_allclose(defect, [2.5 * unit, 0], rtol=1e-6)
    np.testing.assert_allclose(size, [5 * unit, 0], rtol=1e-6)


@pytest.mark.parametrize("unit", [0.0, 1e-200])
def test_against_zeros_that_the_compiler_knows(unit):
    from_zero = jax.jit(lambda x: defect_and_size(np.zeros(x.shape), x))
    np.testing.assert_allclose(from_zero(np.full((1, 4, 1), unit)), 2 * unit)
