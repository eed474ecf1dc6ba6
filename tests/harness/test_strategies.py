import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from oracles import DECAY, RING, decay

import specimens
import twt
from twt_verify import strategies

SHARED = twt.System(DECAY, [[1.0]] * 3, {"rate": twt.Shared([2.0]), "label": "a"}, twt.Diffusive(1))


@pytest.mark.parametrize(
    "system",
    [decay(), decay(W=scipy.sparse.csr_array(RING)), SHARED, specimens.two_types()],
    ids=["dense", "sparse", "shared", "two types"],
)
def test_a_failure_shrinks_and_prints_code_that_reproduces_it(system):
    seen = []

    @settings(max_examples=50)
    @given(strategies.systems(system))
    def holds(varied):
        seen.append(varied)
        assert jax.tree.leaves(varied.x0)[0][0, 0] <= jax.tree.leaves(system.x0)[0][0, 0]

    with pytest.raises(AssertionError) as failure:
        holds()
    (code,) = (note for note in failure.value.__notes__ if note.startswith("system = "))
    namespace = {"system": system, "twt": twt, "np": np, "jax": jax}
    exec(code, namespace)
    assert eqx.tree_equal(namespace["system"], seen[-1])
    pairs = zip(
        *(jax.tree.leaves(eqx.filter(s, eqx.is_array)) for s in (system, seen[-1])), strict=True
    )
    assert sum(int((a != b).sum()) for a, b in pairs) == 1


@given(strategies.graphs(4, strength=2.0))
def test_graphs_are_diffusive(coupling):
    np.testing.assert_allclose(coupling(0.0, np.ones((4, 1))), 0, atol=1e-14)
    assert 0 <= coupling.W[0, 1] <= 2
