"""Why twt has a GMRES of its own."""

import jax.numpy as jnp
import lineax as lx
import pytest

import twt
from benchmarks.products import diagonal_products

SOLVERS = {"twt": twt.GMRES(rtol=1e-10), "lineax": lx.GMRES(rtol=1e-10, atol=1e-10)}


@pytest.mark.quick
@pytest.mark.parametrize("solver", SOLVERS)
def test_three_distinct_eigenvalues(benchmark, solver):
    """Three products solve it."""
    diagonal = jnp.tile(jnp.array([1.0, 2.0, 3.0]), 100)
    benchmark.group = "GMRES, compilation included"
    products, (x, _) = benchmark.pedantic(diagonal_products, (SOLVERS[solver], diagonal))
    assert jnp.allclose(x * diagonal, 1, rtol=1e-9)
    benchmark.extra_info["products"] = products
