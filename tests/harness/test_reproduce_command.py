"""`twt reproduce`, with the measurements replaced by those of a stored quick run."""

import copy
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from twt_verify._paper import TITLES, experiments, results
from twt_verify._paper.claims import judge
from twt_verify._paper.claims.rules import at_most
from twt_verify._paper.experiments.contraction import unit_crossing
from twt_verify._paper.experiments.oscillators import MLP, WHOLE
from twt_verify._paper.records import where
from twt_verify._paper.tables import TABLES

FIXTURE = Path(__file__).parents[1] / "fixtures" / "results-format-1.json"
STORED = json.loads(FIXTURE.read_text())["experiments"]


def measured(name):
    data = results._with_nans(copy.deepcopy(STORED[name]["data"]))
    # A run also measures these, which a stored one need not hold.
    if name == "contraction":
        for cell in data["cells"]:
            cell["picard_nearby"] = cell["rho"] < 1
        data |= {"isolated": [{"rho": 0.5}], "truncated": [{"rho": 0.54}]}
    if name == "sweep":
        data["mlp"] = copy.deepcopy(data["whole"])
    if name == "held-out":
        data["rows"].insert(0, data["rows"][0] | {"surrogate": MLP})
    if name == "depth":
        data["learned"].insert(0, where(data["learned"], surrogate=WHOLE)[0] | {"surrogate": MLP})
    return data


@pytest.fixture
def ran(monkeypatch):
    """The experiments that were run, with their plans. `sweep` is interrupted."""
    calls = []

    def load(name):
        def run(plan):
            if name == "sweep":
                raise KeyboardInterrupt
            calls.append((name, plan))
            return measured(name)

        return SimpleNamespace(run=run, QUICK="quick", FULL="full")

    monkeypatch.setattr(experiments, "load", load)
    return calls


def test_a_directory_of_format_1_is_added_to(twt_command, ran):
    shutil.copy(FIXTURE, "results.json")
    status, out, _ = twt_command("reproduce", "neurons", "--out", ".")
    assert (status, ran) == (0, [("neurons", "full")])
    assert " better" in out
    written = json.loads(Path("results.json").read_text())
    assert written["format"] == 1
    assert written["experiments"] | {"neurons": STORED["neurons"]} == STORED
    page = Path("index.html").read_text()
    assert all(f'id="{name}"' in page for name in TITLES)
    assert "(34.8%)" not in page and "(31.9%)" in page  # the paper's value, for the cells that ran
    assert all(Path(file).stat().st_size > 1000 for file in results.FILES)


def test_an_interrupted_run_keeps_what_it_finished(twt_command, ran):
    status, _, errors = twt_command("reproduce", "--quick", "--out", "new/résultats")
    assert status == 130
    assert "Still to run: sweep depth" in errors
    assert ran == [("validation", "quick"), ("held-out", "quick")]
    assert list(results.read(Path("new/résultats"))) == ["validation", "held-out"]


@pytest.mark.parametrize(
    ("arguments", "existing", "message"),
    [
        (["table-9"], "", "No experiment is named 'table-9'"),
        (["--out", "results.json"], "", "Cannot use results.json"),
        (["--out", "."], '{"format": 2}', "has format 2"),
        (["--out", "."], '{"mine": 1}', "Cannot add to"),
        (["--out", "."], '{"format": 1, "experiments": {"sweep": {}}}', "Cannot add to"),
        (["--out", "."], '{"format": 1, "experiments": []}', "Cannot add to"),
    ],
)
def test_a_wrong_call_runs_and_overwrites_nothing(twt_command, ran, arguments, existing, message):
    Path("results.json").write_text(existing)
    status, _, errors = twt_command("reproduce", *arguments)
    assert (status, ran) == (2, [])
    assert message in errors
    assert Path("results.json").read_text() == existing


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        ([1, 7], "bettered"),
        ([1, 12], "reproduced"),
        ([2.6, 1], "not reproduced"),
        ([1, float("nan")], "not reproduced"),
    ],
)
def test_the_worst_figure_decides(ours, verdict):
    assert at_most("", [2, 10], ours).verdict == verdict


@pytest.mark.parametrize(
    ("name", "table", "change", "claim"),
    [
        ("validation", "rows", {"error": 0.01}, "With an exact operator, the fixed point"),
        ("held-out", "rows", {"p95": 0.5}, f"The held-out error of {MLP} is this low in the 95th"),
        ("sweep", "mlp", {"converged": False}, "Newton converges"),
        ("contraction", "truncated", {"rho": 0.0}, "The exact operator has"),
        ("depth", "learned", {"sweeps": 1500}, "That depth is far below"),
        ("contraction", "cells", {"rho": 0.5, "picard_nearby": False}, "From near the fixed"),
        ("gradients", "past", {"neumann": 1e-9}, "Past the boundary, unrolling"),
        ("inverse", "fits", {"error": float("nan")}, "The weights are recovered"),
        ("neurons", "rows", {"learned_activity": 0.07}, "Activity falls"),
    ],
)
def test_a_verdict_follows_the_data(name, table, change, claim):
    def verdict(data):
        return next(each.verdict for each in judge(name, data) if each.claim.startswith(claim))

    data = measured(name)
    assert verdict(data) != "not reproduced"
    data[table][0] |= change
    assert verdict(data) == "not reproduced"


def test_table_2_says_which_surrogate_is_like_for_like():
    first, *others = (each.caption for each in TABLES["sweep"](measured("sweep")))
    assert f"{MLP} (like for like)" in first
    assert ["(not like for like)" in each for each in others] == [True, True]


def test_where_a_radius_reaches_one():
    assert unit_crossing([(0.5, 0.4), (1.0, float("nan")), (1.5, 1.6)]) == pytest.approx(1.0)
    assert unit_crossing([(0.5, 0.25)]) == pytest.approx(2.0)
