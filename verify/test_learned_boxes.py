"""Verifying a surrogate of a black box, with a few real runs."""

import dataclasses
from pathlib import Path

import numpy as np
import plants
import pytest
from plants import ROOMS_GRID, rooms

import twt
import twt_verify

ROOM = twt.learn.load(Path(plants.__file__).parent / "fixtures" / "surrogate-format-2.safetensors")


def verify(system, grid=ROOMS_GRID, **options):
    report = twt_verify.verify(twt_verify.Case(system, grid, operator=ROOM, **options))
    return report, {finding.name: finding for finding in report.findings}


def lossier(factor, calls):
    def run(ts, x0, us, params):
        calls.append(ts)
        return plants.room(ts, x0, us, {"loss": factor * params["loss"]})

    return run


def test_a_good_surrogate_passes_and_the_runs_are_counted():
    calls = []
    report, found = verify(rooms(lossier(1, calls)), tolerance=0.005)
    assert report.passed, report
    assert found["error_budget"].data["runs"] == len(calls) <= 4 * 3
    assert f"{len(calls)} runs" in str(report)


@pytest.mark.parametrize("factor", [1.05, 1.4])
def test_the_coupled_error_is_measured(factor):
    report, found = verify(rooms(lossier(factor, [])), tolerance=0.01)
    true = plants.miss(plants.rooms_exact(), plants.rooms_exact(factor * plants.LOSSES))
    assert found["error_budget"].value == pytest.approx(true, rel=0.15)
    assert found["isolated_error"].status == found["error_budget"].status == "fail"
    assert "root cause: accuracy" in str(report)


@pytest.mark.parametrize(
    ("system", "name"), [(rooms(heating=4.0), "heat"), (rooms(losses=3 * plants.LOSSES), "loss")]
)
def test_a_system_outside_the_training_fails_with_coverage(system, name):
    report, found = verify(system)
    assert "root cause: coverage" in str(report)
    assert name in found["coverage"].message


@pytest.mark.slow
def test_few_of_many_modules_are_run():
    calls, rng = [], np.random.default_rng(0)
    x0, params = rng.uniform(-0.5, 1, 300).tolist(), {"loss": rng.uniform(0.8, 1.3, 300)}
    good, bad = (
        dataclasses.replace(rooms(lossier(factor, calls)), x0=x0, params=params)
        for factor in (1, 1.1)
    )
    assert verify(good)[0].passed and len(calls) <= 80
    true = plants.miss(*(twt.solve(each, ROOMS_GRID, guide=ROOM).ys for each in (good, bad)))
    assert verify(bad)[1]["error_budget"].value == pytest.approx(true, rel=0.15)


def test_without_a_simulator_the_verdict_is_inconclusive():
    system = dataclasses.replace(rooms(), dynamics=ROOM)
    text = str(twt_verify.verify(twt_verify.Case(system, ROOMS_GRID)))
    assert "inconclusive" in text and "% in the median" in text
    assert "is compared with" not in text
