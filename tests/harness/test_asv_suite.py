import json
import math
import os
import subprocess
import sys
import timeit

import pytest

import twt_verify
from faults.regressions import tanks

Tanks = twt_verify.asv_suite([tanks(None, steps=20, window=10)])

MODEL = """
import jax, twt, twt_verify

jax.config.update("jax_enable_x64", True)
system = twt.System(twt.Dynamics(lambda t, x, u, p: u), [[1.0], [-1.0]], None, twt.Diffusive(1.0))
case = twt_verify.Case(system, twt.Grid(1.0, 20), name="rooms")
"""
BENCHMARKS = """
import twt_verify
from faults.regressions import tanks
from .model import case

Rooms = twt_verify.asv_suite([case])
Tanks = twt_verify.asv_suite([tanks(None)])
"""


def test_the_benchmarks_give_what_was_measured():
    suite, cell = Tanks(), ("cpu", "tanks")
    measured = suite.setup_cache()
    assert (Tanks.__name__, suite.params) == ("Tanks", [["cpu", "gpu"], ["tanks"]])
    assert suite.track_runs(measured, *cell) == measured[cell]["runs"] > 0
    assert math.isnan(suite.track_rho(measured, *cell))
    assert math.isnan(suite.track_runs(measured, "gpu", "tanks"))
    timed = timeit.Timer(lambda: suite.time_solve(measured, *cell), timer=suite.time_solve.timer)
    assert timed.timeit(1) == measured[cell]["time"]
    with pytest.raises(NotImplementedError):
        suite.time_gradient.setup(measured, *cell)


def test_asv_never_gets_infinity_which_it_cannot_publish():
    measured = {("cpu", "tanks"): {"error": math.inf, "boundary": math.inf}}
    assert math.isnan(Tanks().track_boundary(measured, "cpu", "tanks"))
    with pytest.raises(RuntimeError, match="error of 'tanks' is infinite"):
        Tanks().track_error(measured, "cpu", "tanks")


@pytest.mark.parametrize("cases", [[], tanks(None), [tanks(None)] * 2, ["tanks"]])
def test_bad_cases_are_refused(cases):
    with pytest.raises((TypeError, ValueError), match="cases"):
        twt_verify.asv_suite(cases)


@pytest.mark.slow
def test_under_asv_which_forks_after_jax_has_started(tmp_path):
    pytest.importorskip("asv")
    (folder := tmp_path / "benchmarks").mkdir()
    for name, text in {"__init__": "", "model": MODEL, "own": BENCHMARKS}.items():
        (folder / f"{name}.py").write_text(text)
    config = {"version": 1, "project": "p", "repo": ".", "branches": ["HEAD"]}
    config["environment_type"] = "existing"
    (tmp_path / "asv.conf.json").write_text(json.dumps(config))
    settings = {"HOME": str(tmp_path), "ASV_PYTHONPATH": os.pathsep.join(sys.path)}

    def run(*command):
        subprocess.run(command, cwd=tmp_path, env=os.environ | settings, check=True, timeout=300)

    run("git", "init", "-q")
    run("git", "-c", "user.name=a", "-c", "user.email=a", "commit", "-qm.", "--allow-empty")
    asv = sys.executable, "-m", "asv"
    run(*asv, "machine", "--yes")
    run(*asv, "run", "--python=same", "--set-commit-hash=HEAD", "--launch-method=forkserver")
    (file,) = tmp_path.glob("results/*/*-*.json")
    results = {name: row[0] for name, row in json.loads(file.read_bytes())["results"].items()}
    assert results["own.Rooms.track_memory"][0] > 0
    assert 0 < results["own.Rooms.time_solve"][0] < results["own.Rooms.time_compile"][0]
    assert results["own.Tanks.track_runs"][0] > 0
