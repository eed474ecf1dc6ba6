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
DAMAGING = """
import pathlib, sys, warnings
from twt_verify._cli import _cache
_cache.silence_false_alarms()
import jax, numpy as np

_cache.keep_compiled_programs()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
folder, events = pathlib.Path(sys.argv[1]), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def run(factor):
    jax.clear_caches(), events.clear()
    assert float(jax.jit(lambda x: factor * x)(np.float32(2))) == 2 * factor
    return "loaded" if "/jax/compilation_cache/cache_hits" in events else "compiled"

print(run(3), run(3))
for damage in (lambda data: data[:100], lambda data: b""):
    for entry in folder.glob("*-cache"):
        entry.write_bytes(damage(entry.read_bytes()))
    print(run(3), run(3))
(folder / "killed-0-cache").touch()  # JAX writes its time of use second
run(4)
print(run(5), run(5))
warnings.warn("of the user's own")
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is for Linux")


def caching_in(home):
    environment = os.environ | {"XDG_CACHE_HOME": str(home), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    del environment["TF_CPP_MIN_LOG_LEVEL"]  # which JAX has set in this process
    return environment


@pytest.fixture
def verify(tmp_path):
    def run(slope):
        (tmp_path / "model.py").write_text(MODEL.format(slope))
        command = "-B", "-m", "twt_verify", "verify", "model.py", "-k", "operator_derivatives"
        return subprocess.run(
            [sys.executable, *command], cwd=tmp_path, env=caching_in(tmp_path), capture_output=True
        )

    return run


@pytest.mark.slow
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
    entries = [*tmp_path.glob("twt/*-cache"), *tmp_path.glob("twt/traces/*")]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    again = verify(1.0)
    assert (again.returncode, again.stderr) == (0, b"")
    assert not any(entry.exists() and entry.stat().st_size == 100 for entry in entries)


def test_a_damaged_cache_heals_without_a_word(tmp_path):
    command = [sys.executable, "-c", DAMAGING, tmp_path / "twt"]
    run = subprocess.run(command, env=caching_in(tmp_path), capture_output=True, text=True)
    assert run.stdout.split() == ["compiled", "loaded"] * 4, run.stderr
    assert "cache" not in run.stderr and "of the user's own" in run.stderr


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
