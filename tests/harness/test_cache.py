"""The cache of compiled programs saves time, and never changes a verdict."""

import os
import subprocess
import sys

import jax
import pytest

from twt_verify._cli import _cache

MODEL = """
import jax, twt, twt_verify

@jax.custom_jvp
def leak(x):
    return -x

leak.defjvp(lambda x, dx: (-x[0], -SLOPE * dx[0]))
SLOPE = {}
system = twt.System(twt.Dynamics(lambda t, x, u, p: leak(x) + u), [[1.0], [0.0]], None,
                    twt.Diffusive(1.0))
case = twt_verify.Case(system, twt.Grid(1.0, 20))
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is for Linux")


@pytest.fixture
def verify(tmp_path):
    def run(slope):
        (tmp_path / "model.py").write_text(MODEL.format(slope))
        settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}
        command = "-B", "-m", "twt_verify", "verify", "model.py", "-k", "operator_derivatives"
        environment = os.environ | settings
        del environment["TF_CPP_MIN_LOG_LEVEL"]  # which JAX has set in this process
        return subprocess.run(
            [sys.executable, *command], cwd=tmp_path, env=environment, capture_output=True
        )

    return run


def test_an_edit_that_only_a_derivative_sees(verify, tmp_path):
    assert verify(1.0).returncode == 0
    assert list((tmp_path / "twt").glob("*-cache"))
    assert list((tmp_path / "twt" / "traces").iterdir())
    edited = verify(2.0)
    assert edited.returncode == 1
    assert not edited.stderr


@pytest.mark.slow
def test_damaged_entries_are_compiled_again(verify, tmp_path):
    assert verify(1.0).returncode == 0
    for entry in [*tmp_path.glob("twt/*-cache"), *tmp_path.glob("twt/traces/*")]:
        entry.write_bytes(entry.read_bytes()[:100])
    assert verify(1.0).returncode == 0


@pytest.mark.parametrize(
    ("home", "theirs", "used"), [("new", None, True), ("file", None, False), ("new", "own", False)]
)
def test_where_it_is_turned_on(home, theirs, used, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / home))
    settings = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": theirs}
    changed = {}
    monkeypatch.setattr(type(jax.config), "values", settings)
    monkeypatch.setattr(jax.config, "update", changed.__setitem__)
    assert bool(_cache.keep_compiled_programs()) == bool(changed) == used
    if used:
        assert changed["jax_compilation_cache_dir"] == str(tmp_path / home / "twt")
        assert changed["jax_compilation_cache_max_size"] > 0
