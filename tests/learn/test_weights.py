import json
import os

import equinox as eqx
import jax
import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st

import twt
from twt.learn._storage import container


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("weights") / "file.safetensors"


def rewrite(stored, path, keys, value):
    """Change one entry of the header, and make the checksum agree."""
    header, arrays = container.read(stored, "surrogate")
    node = header
    for key in keys[:-1]:
        node = node[key]
    node[keys[-1]] = value
    container.write(path, "surrogate", header, arrays)


def test_format_1_still_solves_its_system(surrogate, system, grid):
    found, truth = twt.solve(system, grid, surrogate).ys, twt.integrate(system, grid).ys
    assert np.linalg.norm(found - truth) < 0.01 * np.linalg.norm(truth)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_form_is_a_surrogate(stored, version):
    loaded = twt.learn.load(stored.with_name(f"surrogate-format-{version}.safetensors"))
    assert isinstance(loaded, twt.learn.Surrogate) and loaded.learned
    assert (loaded.fingerprint is None) == (loaded.window is None) == (version == 2)


def test_saving_and_loading_changes_nothing(surrogate, path):
    surrogate.save(path)
    assert eqx.tree_equal(twt.learn.load(path), surrogate)


def test_a_file_loads_in_single_precision(surrogate, stored):
    with jax.enable_x64(False):
        assert eqx.tree_equal(twt.learn.load(stored), surrogate)


@settings(max_examples=60)
@given(data=st.data())
def test_a_truncated_file_is_refused(stored, path, data):
    whole = stored.read_bytes()
    path.write_bytes(whole[: data.draw(st.integers(0, len(whole) - 1))])
    with pytest.raises(ValueError, match="Cannot load"):
        twt.learn.load(path)


@settings(max_examples=200)
@given(data=st.data())
def test_an_altered_byte_is_refused_or_harmless(stored, surrogate, path, data):
    altered = bytearray(stored.read_bytes())
    altered[data.draw(st.integers(0, len(altered) - 1))] ^= data.draw(st.integers(1, 255))
    path.write_bytes(altered)
    try:
        loaded = twt.learn.load(path)
    except ValueError as error:
        assert "Cannot load" in str(error)
    else:  # one kind of padding became another
        assert eqx.tree_equal(loaded, surrogate)


@settings(max_examples=100)
@given(
    data=st.data(),
    value=st.sampled_from([None, -1, 0, 10**9, 10**400, 0.5, "x", [], [[]], {}, {"a": 1}, True]),
)
def test_any_header_gives_a_clear_error_or_the_same_weights(stored, surrogate, path, data, value):
    header, _ = container.read(stored, "surrogate")
    keys = [data.draw(st.sampled_from(sorted(header)))]
    if isinstance(header[keys[0]], dict) and data.draw(st.booleans()):
        keys.append(data.draw(st.sampled_from(sorted(header[keys[0]]))))
    rewrite(stored, path, keys, value)
    try:
        loaded = twt.learn.load(path)
    except ValueError as error:
        assert "Cannot load" in str(error)
    else:
        assert eqx.tree_equal(jax.tree.leaves(loaded), jax.tree.leaves(surrogate))


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["format"], 99, "has format 99.*newer"),
        (["kind"], "checkpoint", "holds a 'checkpoint'"),
        (["convention"], "start", "convention 'start' is unknown"),
        (["recipe", "width"], 10**9, "claims a larger network"),
        (["recipe", "blocks"], 10**9, "`blocks` must be at most"),
        (["recipe", "blocks"], 2, "arrays are not those"),
        (["recipe", "basis"], 5, "do not fit its network"),
        (["layout"], {}, "malformed"),
    ],
)
def test_a_false_header_is_named(stored, path, keys, value, message):
    rewrite(stored, path, keys, value)
    with pytest.raises(ValueError, match=message):
        twt.learn.load(path)


HEADER = {"twt": json.dumps({"format": 1, "kind": "surrogate"})}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x80\x04\x95 a pickle", "no safetensors file"),
        (safetensors.numpy.save({"w": np.zeros(1, np.float32)}), "twt did not write it"),
        (safetensors.numpy.save({"w": np.zeros(1)}, HEADER), "not float32"),
        (safetensors.numpy.save({}, {"twt": "[" * 10**5}), "unreadable"),
    ],
    ids=["pickle", "foreign", "float64", "nested"],
)
def test_a_foreign_file_is_named(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        twt.learn.load(path)


def test_weights_that_are_not_finite_are_refused(surrogate, path):
    jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), surrogate).save(path)
    with pytest.raises(ValueError, match="NaN"):
        twt.learn.load(path)


def test_a_file_over_the_limit_is_neither_written_nor_read(surrogate, stored, path, monkeypatch):
    monkeypatch.setattr(container, "MAX_FILE_BYTES", os.path.getsize(stored) // 2)
    with pytest.raises(ValueError, match="could not be read back"):
        surrogate.save(path)
    with pytest.raises(ValueError, match="larger than the limit"):
        twt.learn.load(stored)


def test_what_is_no_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError):
        twt.learn.load(tmp_path / "missing")
    with pytest.raises(ValueError, match="not a regular file"):
        twt.learn.load(tmp_path)
