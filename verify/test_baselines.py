"""A baseline catches each seeded change, names it rightly, and passes a rerun."""

import dataclasses
import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import twt
import twt_verify
from faults.regressions import REGRESSIONS, tanks
from twt_verify._checks.baseline import accept
from twt_verify._evidence.baseline.summary import block_changes, block_for, summarise
from twt_verify._evidence.context import CheckContext

FIXTURE = Path(__file__).parents[1] / "tests" / "fixtures" / "baseline-format-1.json"


def accepted(case):
    assert accept(CheckContext(case, seed=0))
    return case


def finding(case):
    (found,) = twt_verify.verify(case, select="-baseline").findings
    return found


def playing(values, path, **options):
    """A box for each row of `values(ts)`, which it puts out."""
    box = twt.BlackBox(
        lambda ts, n, us, p: (values(ts)[n, :, None], n), "linear", inputs=[], outputs=["y"]
    )
    count = len(values(np.zeros(1)))
    system = twt.System(box, list(range(count)), None, lambda t, ys: ys[:, :0])
    grid = twt.Grid(1.0, options.pop("steps", 100))
    return twt_verify.Case(system, grid, baseline=path, window=grid.steps, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "baseline.json"


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_seeded_change_is_named(name, path):
    assert finding(accepted(tanks(path))).status == "pass"
    change, expected = REGRESSIONS[name]
    found = finding(tanks(path, **change))
    assert (found.status, found.cause) == ("fail", "regression")
    assert re.search(expected, found.message), found.message


def test_the_size_and_the_time_of_a_change(path):
    def waves(ts, bump=0.0):
        return np.stack([np.cos(6 * ts), 5 + np.sin(6 * ts) + bump * (abs(ts - 0.37) < 1e-9)])

    accepted(playing(waves, path))
    found, ts = finding(playing(lambda ts: waves(ts, 2.0), path)), np.linspace(0, 1, 101)
    assert found.value == pytest.approx(2 / np.sqrt(101) / waves(ts)[1].std(), rel=0.05)
    assert "'y' of module 1 has moved by 2" in found.message
    assert f"at t = 0.37, where it is {7 + np.sin(2.22):.3g}, and was" in found.message
    plotted = found.data["trajectories"]
    np.testing.assert_allclose(plotted["reference"][""][0], waves(ts)[1], atol=1e-5)
    np.testing.assert_allclose(plotted["solved"][""][0], waves(ts, 2.0)[1])


def test_one_module_among_many(path):
    def waves(gain):
        return lambda ts: np.where(np.arange(100) == 7, gain, 1)[:, None] * np.sin(6 * ts)

    accepted(playing(waves(1), path, steps=20))
    assert "module 7 has moved by 10%" in finding(playing(waves(1.1), path, steps=20)).message
    assert finding(playing(waves(1.04), path, steps=20)).status == "pass"


def test_a_long_result_gives_a_small_file_that_misses_no_fast_change(path):
    def waves(phase):
        return lambda ts: np.sin(2 * np.pi * 2400 * ts + phase)[None]  # a period in each block

    accepted(playing(waves(0), path, steps=12_000))
    assert path.stat().st_size < 100_000
    assert finding(playing(waves(0), path, steps=12_000)).value < 1e-5
    found = finding(playing(waves(0.1), path, steps=12_000))
    assert found.value == pytest.approx(2 * np.sin(0.05), rel=0.05)


@given(st.integers(0, 49_999), st.integers(2, 50))
def test_no_single_sample_can_hide(sample, waveforms):
    values, block = np.zeros((1, 50_000)), block_for(50_000, waveforms)
    before, values[0, sample] = summarise(values, block), 1.0
    changes = block_changes(summarise(values, block), before)[0]
    assert changes.argmax() == sample // block
    assert 0.4 < changes.max() * np.sqrt(50_000) < 1.7


def test_round_off_on_a_constant_is_no_change(path):
    accepted(playing(lambda ts: 293.15 + 1e-13 * np.sin(90 * ts)[None], path))
    assert finding(playing(lambda ts: 293.15 + 1e-13 * np.cos(50 * ts)[None], path)).value == 0
    assert finding(playing(lambda ts: 350.0 + 0 * ts[None], path)).status == "fail"


def test_quantities_take_the_place_of_trajectories(path):
    def case(waves):
        def quantities(solution):
            y = solution["y"]
            return {"peak": y.max(), "late": solution.ts[y > 1.5], "zero": 0.0}

        return playing(lambda ts: waves(ts)[None], path, quantities=quantities)

    accepted(case(lambda ts: np.sin(2 * np.pi * ts)))
    assert finding(case(lambda ts: np.cos(2 * np.pi * ts))).status == "pass"
    message = finding(case(lambda ts: 1.2 * np.sin(2 * np.pi * ts))).message
    assert "'peak' has moved by 20% of its size: it is 1.2, and was 1." in message
    assert "'late' has 101 values, and had 0" in finding(case(lambda ts: 2 + 0 * ts)).message


def test_a_tolerance_finer_than_the_stored_digits_does_not_pass(path):
    accepted(tanks(path))
    assert "too few digits" in finding(tanks(path, tolerance=1e-8)).message
    assert finding(accepted(tanks(path, tolerance=1e-8))).status == "pass"


def test_memory_is_compared_under_the_same_compiler(path):
    system = twt.System(twt.Dynamics(lambda t, x, u, p: u), [[1.0], [-1]], None, twt.Diffusive(1.0))
    case = accepted(twt_verify.Case(system, twt.Grid(1.0, 20), baseline=path))
    stored = json.loads(path.read_bytes())
    path.write_text(json.dumps(stored | {"memory": int(stored["memory"] / 1.06)}))
    assert "bytes of memory" in finding(case).message
    path.write_text(path.read_text().replace(jax.__version__, "0.0.1"))
    found = finding(case)
    assert (found.status, found.message[:23]) == ("pass", "Memory was not compared")


class TestTheFile:
    def test_format_1_still_opens(self, path):
        shutil.copy(FIXTURE, path)
        assert finding(tanks(path)).status == "pass"
        assert finding(tanks(path, rate=1.05)).status == "fail"

    def test_it_holds_no_path_and_no_check_writes_it(self, path):
        found = finding(tanks(path))
        assert (found.status, path.exists()) == ("fail", False)
        assert "is missing. Write it with `twt verify --accept`" in found.message
        accepted(tanks(path))
        assert path.parent.name not in path.read_text()

    @pytest.mark.parametrize(
        ("old", "new", "expected"),
        [
            ('"format": 1', '"format": 2', "Upgrade twt"),
            ('"levels":[[', '"levels":[[1,', "is damaged"),
            ('"spread":[', '"spread":[NaN],"was":[', "is damaged"),
            ('"values": {', "<<<<<<< HEAD", "is damaged"),
            ("twt baseline", "notes", "is not a baseline"),
        ],
    )
    def test_a_bad_one_fails_with_the_reason(self, path, old, new, expected):
        path.write_text(FIXTURE.read_text().replace(old, new, 1))
        found = finding(tanks(path))
        assert (found.status, found.cause) == ("fail", "regression")
        assert expected in found.message

    def test_nothing_is_lost(self, path):
        path.write_text("my notes")
        assert not accept(CheckContext(tanks(path), 0))
        assert path.read_text() == "my notes"
        shutil.copy(FIXTURE, path)
        assert not accept(CheckContext(tanks(path, **REGRESSIONS["no solution"][0]), 0))
        assert path.read_bytes() == FIXTURE.read_bytes()


class TestAnotherToolsTable:
    @pytest.fixture
    def table(self, tmp_path):
        def write(header="time,a.level,b.level", rows=1001, end=2.0, columns=3):
            ts = np.linspace(0, end, rows)
            exact = ts, np.exp(-ts) * np.cos(2 * ts), np.exp(-ts) * np.sin(2 * ts) / 2
            np.savetxt(
                tmp_path / "r.csv",
                np.c_[exact][:, :columns],
                "%.9g",
                ",",
                header=header,
                comments="",
            )
            return tmp_path / "r.csv"

        return write

    @pytest.mark.parametrize("rows", [8, 101, 777])
    def test_at_any_times(self, table, rows):
        assert finding(tanks(table(rows=rows))).value < 1e-3
        assert finding(tanks(table(rows=rows), rate=1.05)).status == "fail"

    def test_a_short_table_does_not_pass(self, table):
        assert "runs from t = 0 to 1.5" in finding(tanks(table(end=1.5))).message

    def test_columns(self, table):
        renamed = finding(tanks(table("time,a.h,b.level")))
        assert "no column for 'a.level', and no output is named 'a.h'" in renamed.message
        assert finding(tanks(table("time,h,b.level"), port="h")).status == "pass"
        fewer = finding(tanks(table("time,a.level", columns=2)))
        assert (fewer.status, fewer.message) == ("pass", "The table has no column for 'b.level'.")
        assert finding(tanks(table("time,p,q"))).status == "fail"

    def test_the_time_need_not_come_first(self, table):
        rows = [line.split(",") for line in table().read_text().splitlines()]
        (path := table()).write_text("\n".join(",".join(row[::-1]) for row in rows))
        assert finding(tanks(path)).value < 1e-3

    def test_a_table_of_ours_with_several_modules(self, tmp_path):
        case = playing(lambda ts: np.stack([ts, ts**2]), tmp_path / "r.csv")
        twt.solve(case.system, case.grid).to_csv(case.baseline)
        assert finding(case).value == 0
        swapped = playing(lambda ts: np.stack([ts**2, ts]), None).system
        assert finding(dataclasses.replace(case, system=swapped)).status == "fail"
