import json
import math
import re
import shutil
import subprocess
import sys

import pytest

from benchmarks import units
from benchmarks.history import gate
from benchmarks.history.enter import enter
from benchmarks.history.stored import RESULTS, Cell, Stored, newest

pytestmark = pytest.mark.quick

CELL = Cell(name="bench.Suite.track_it", version="1", params=("'cpu'", "20"))
COMPILER = "JAX 0.10.1 on x86_64"


def stored_as(value):
    return {CELL: Stored(value=value, commit="abc1234", compiler=COMPILER)}


@pytest.mark.parametrize(
    ("unit", "before", "harmless", "worse"),
    [
        (units.COUNT, 4, 5, 6),
        (units.COUNT, 300, 315, 316),
        (units.ERROR, 1e-6, 1.04e-6, 1.06e-6),
        (units.ERROR, 1e-16, 5e-16, 1e-11),
        (units.BYTES, 1000, 500, 1051),
        (units.RATIO, 1.0, 1.0, math.nan),
    ],
)
def test_what_counts_as_worse(unit, before, harmless, worse):
    assert gate.regressions({CELL: unit}, {CELL: harmless}, stored_as(before)) == []
    (message,) = gate.regressions({CELL: unit}, {CELL: worse}, stored_as(before))
    assert f"track_it('cpu', 20) is {worse:g}, and was {before:g} at abc1234" in message


def test_only_memory_is_tied_to_the_compiler():
    other = "JAX 0.12.1 on x86_64"
    assert gate.comparable({CELL: units.COUNT}, stored_as(1), other) == ({CELL: units.COUNT}, [])
    assert gate.comparable({CELL: units.BYTES}, stored_as(1), COMPILER)[0] == {CELL: units.BYTES}
    kept, (reason,) = gate.comparable({CELL: units.BYTES}, stored_as(1), other)
    assert not kept
    assert f"recorded with {COMPILER}, not {other}" in reason


def test_time_is_never_judged():
    assert all(".track_" in cell.name for cell in gate.judged_cells())


def test_each_cell_comes_from_the_newest_commit_that_ran_it(tmp_path):
    (tmp_path / "machine").mkdir()
    for commit, date, values in [("b", 1, [10, 20]), ("a", 2, [11, math.nan]), ("c", 3, None)]:
        file = {
            "commit_hash": commit,
            "date": date,
            "params": {"jax": "0.10.1", "arch": "x86_64"},
            "result_columns": ["result", "params", "version", "started_at", "duration"],
            "results": {"it": [values, [["1", "2"]], "1", 100 - date]},
        }
        (tmp_path / "machine" / f"{commit}-env.json").write_text(json.dumps(file))
    found = {cell.params: (each.value, each.commit) for cell, each in newest(tmp_path).items()}
    assert found == {("1",): (11, "a"), ("2",): (20, "b")}


def test_every_judged_benchmark_has_a_stored_result():
    assert set(gate.judged_cells()) <= set(newest()), gate.ACCEPT


def test_stored_results_hold_no_path_or_address():
    files = list(RESULTS.rglob("*.json"))
    leaks = r"://|[\s\"'](/[\w.-]+){2}|[A-Z]:\\\\"
    assert files
    assert [path.name for path in files if re.search(leaks, path.read_text("utf-8"))] == []


def test_importing_the_suites_does_not_start_jax():
    """asv imports them once and then forks, which would deadlock a JAX that has started."""
    code = (
        "from benchmarks.history import gate; gate.judged_cells(); import jax;"
        "jax.config.update('jax_num_cpu_devices', 2)"  # which raises once JAX has started
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=RESULTS.parents[1]).returncode == 0


def test_a_report_from_a_gpu_enters_the_history_under_its_name(tmp_path):
    shutil.copy(RESULTS / "benchmarks.json", tmp_path)
    report = json.loads((RESULTS.parents[1] / "tests/fixtures/bench-format-1.json").read_bytes())
    report["environment"] |= {"backend": "gpu", "device": "NVIDIA H100 80GB HBM3", "cores": 16}
    path = enter(report, "0123456789abcdef", 1, tmp_path)
    assert path.parent.name == "x86_64-16-cores-nvidia-h100-80gb-hbm3"
    stored, case = newest(tmp_path), report["cases"][0]
    for benchmark, figure in ("track_memory", "memory"), ("time_solve", "time"):
        cell = Cell(f"bench_cases.Leaderboard.{benchmark}", "1", ("'gpu'", repr(case["name"])))
        assert stored[cell].value == case["figures"][figure]
    assert {cell.params[0] for cell in stored} == {"'gpu'"}
    with pytest.raises(ValueError, match="no case of the leaderboard"):
        enter(report | {"cases": [case | {"name": "mine"}]}, "0123456789abcdef", 1, tmp_path)
