import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from oracles import DECAY, RING, decay

import specimens
import twt
import twt_verify
from faults.regressions import tanks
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


def drawn(strategy, count=40):
    seen = []
    settings(max_examples=count)(given(strategy)(lambda each: seen.append(each)))()
    return seen


def test_a_coupling_is_seldom_zero():
    for strategy in strategies.graphs(2), strategies.systems(decay(), ranges={"coupling": (0, 2)}):
        weights = [getattr(each, "coupling", each).W for each in drawn(strategy)]
        assert all(each.any() for each in weights[:2])
        assert sum(not each.any() for each in weights) <= len(weights) / 8


def test_named_ranges():
    ranges = {"params.rate": (5.0, 6.0), "x0[0, 0]": (-3.0, -2.0), "coupling": (2.0, 4.0)}
    systems = drawn(strategies.systems(SHARED, ranges=ranges, spread=0))
    rates = [float(each.params["rate"].value[0]) for each in systems]
    assert min(rates) == 5 and 5.5 < max(rates) <= 6
    for each in systems:
        assert -3 <= each.x0[0, 0] <= -2 and 2 <= each.coupling.k <= 4
        np.testing.assert_array_equal(each.x0[1:], 1)
    with pytest.raises(ValueError, match=r"'params.mu', which this system lacks"):
        strategies.systems(SHARED, ranges={"params.mu": (0, 1)})


def test_boxes_are_varied_and_lose_their_baseline():
    ranges = {"params.a": (2.0, 3.0), "coupling": (0.25, 0.5)}
    for case in drawn(strategies.cases(tanks("tanks.json"), ranges=ranges), 5):
        assert case.baseline is None
        assert type(case.system.params["a"][0]) is float and 2 <= case.system.params["a"][0] <= 3
        assert -2 <= case.system.coupling.gains[0] <= -1


@pytest.mark.slow
def test_a_failure_shrinks_to_the_edge_and_nothing_compiles_again():
    """Five integrators under `RK4("end")`, where ρ is the step times the largest rate."""
    unit = twt.Dynamics(lambda t, x, u, p: u)
    system = twt.System(unit, np.arange(5.0)[:, None], None, twt.Diffusive(4.0))
    like = twt_verify.Case(system, twt.Grid(1.0, 10), operator=twt.RK4("end"), window=2)
    seen, compiled = [], []

    def count(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(len(seen))

    @settings(max_examples=50)
    @given(strategies.cases(like, ranges={"coupling": (0, 5)}))
    def holds(case):
        seen.append(case.system)
        assert twt_verify.verify(case, select="margin").passed

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        with pytest.raises(AssertionError):
            holds()
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert 10 <= seen[-1].coupling.k <= 10.2
    np.testing.assert_array_equal(seen[-1].x0, system.x0)
    assert set(compiled) == {1}
