import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twt
from twt.learn import Recipe
from twt.learn._windowed.data.ranges import resolve
from twt.learn._windowed.data.runs import mixed_drives
from twt.learn._windowed.data.source import ExampleSource

KEY = jax.random.key(0)
SHORT = twt.Grid(1.0, 10)


def bounds(system, stated):
    ranges = resolve(system, stated, {"": np.array([1.0])})
    return {name: np.stack([low, ranges.high[name]], -1) for name, low in ranges.low.items()}


def test_default_ranges_surround_the_system(system):
    found = bounds(system, {})
    np.testing.assert_allclose(found["params.rate"], [[0.85 * 0.8, 1.15 * 1.2]] * 3, 1e-6)
    np.testing.assert_allclose(found["params.gains"], [[0.85, 1.15], [1.7, 2.3]], 1e-6)
    np.testing.assert_allclose(found["x0"], [[[-1.3, 1.3]]] * 3, 1e-6)
    np.testing.assert_allclose(found["coupling"], [0, 1.25])


def test_stated_ranges_replace_only_what_they_name(system):
    found = bounds(system, {"x0[1, :]": (4, 5), "coupling.k": (2, 3)})
    np.testing.assert_allclose(found["x0"][:, 0], [[-1.3, 1.3], [4, 5], [-1.3, 1.3]], 1e-6)
    np.testing.assert_array_equal([found["coupling.k"], found["coupling"]], [[2, 3], [1, 1]])


@pytest.mark.parametrize(
    ("name", "message"),
    [("rate", "lacks.*params.rate"), ("x0[3]", r"shape \(3, 1\)"), ("coupling.k[0]", "shape")],
)
def test_an_unknown_range_is_refused(system, name, message):
    with pytest.raises(ValueError, match=message):
        bounds(system, {name: (0, 1)})


@pytest.fixture(scope="module")
def source(system, grid):
    return ExampleSource(system, grid, "", Recipe(window=5, buffered=0.5))


@pytest.mark.slow
def test_examples_from_both_sources_solve_the_equation(source, system):
    examples = source.draw(KEY, 500)

    def respond(e):
        ts = e.starts + np.linspace(0, 0.5, 6, dtype=np.float32)
        return twt.RK4()(system.dynamics, ts, e.x0, e.us, e.params)

    ys, x1 = jax.jit(jax.vmap(respond))(examples)
    # The drives are sampled, and their perturbation has a corner at each sample.
    tolerance = 1e-3 * np.linalg.norm(ys)
    assert np.linalg.norm(ys - examples.ys) < tolerance
    assert np.linalg.norm(x1 - examples.x1) < tolerance


def test_a_key_decides_the_data_and_two_keys_share_no_system(source):
    first, again, other = (source.draw(jax.random.key(n), 500) for n in (0, 0, 1))
    np.testing.assert_array_equal(first.us, again.us)
    assert not set(map(tuple, first.params["gains"])) & set(map(tuple, other.params["gains"]))


def test_degenerate_outputs_never_reach_a_drive(source):
    wave = np.sin(np.arange(41, dtype=np.float32))[:, None]
    buffer = np.stack([[0 * wave] * 3, [np.nan * wave] * 3, [wave, 2 * wave, 6 * wave]])
    us = mixed_drives(source.system, source.grid, source.scales, {"": jnp.asarray(buffer)}, KEY)
    np.testing.assert_allclose(us[""], [2 * wave, wave, -3 * wave], atol=1e-5)


def _root(t, x, u, p):
    """Not finite for p < 0, and at rest for p = 0."""
    return jnp.sqrt(p) + 0 * x


ROOT = twt.System(twt.Dynamics(_root), [[0.0]], 1.0, twt.Diffusive(0.0))


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        ((-9, 1), "of the training runs reached NaN"),
        ((-1, 3), "cover 'params' only from 0.0.* to .*, not from -1 to 3"),
        ((0, 0), "collapsed"),
    ],
)
def test_unfit_data_are_refused(ends, message):
    source = ExampleSource(ROOT, SHORT, "", Recipe(window=5, buffered=0, ranges={"params": ends}))
    with pytest.raises(ValueError, match=message):
        source.draw(KEY, 10)


def test_a_few_failed_runs_are_discarded():
    source = ExampleSource(
        ROOT, SHORT, "", Recipe(window=5, buffered=0, ranges={"params": (-1, 19)})
    )
    assert (source.draw(KEY, 4000).params >= 0).all()


def test_a_system_that_cannot_be_integrated_is_refused():
    with pytest.raises(ValueError, match="raise `substeps`"):
        ExampleSource(dataclasses.replace(ROOT, params=-1.0), SHORT, "", Recipe(window=5))


def test_a_module_too_large_is_refused():
    with pytest.raises(ValueError, match="are 5000 numbers"):
        ExampleSource(ROOT, SHORT, "", Recipe(window=5, basis=twt.Chebyshev(5000)))
    dynamics = twt.Dynamics(lambda t, x, u, p: p[:1])
    system = twt.System(dynamics, [[0.0]], twt.Shared(np.ones(300)), twt.Diffusive(0.0))
    with pytest.raises(ValueError, match="has 300 parameters"):
        ExampleSource(system, SHORT, "", Recipe(window=5))
