"""The examples pass, through the command and as a user would run it."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pages
import pytest
import scipy.linalg

import twt
import twt_verify
from faults import root
from twt_verify._cli import main

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("example", "passing", "skipped"),
    [
        ("model.py", ["order", "finite_differences", "unrolled_gradient"], ["coverage"]),
        pytest.param(
            "scipy_operator.py",
            ["convention", "field", "order", "margin"],
            ["finite_differences"],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "own_network.py",
            ["coverage", "isolated_error", "composability"],
            ["field"],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "learned_and_exact.py",
            ["trained_equation", "coverage", "field", "error_budget"],
            [],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_example(example, passing, skipped, tmp_path):
    assert main(["verify", str(EXAMPLES / example), "--json", str(tmp_path / "r.json")]) == 0
    (case,) = json.loads((tmp_path / "r.json").read_text())["cases"]
    statuses = {finding["name"]: finding["status"] for finding in case["findings"]}
    assert [statuses[name] for name in passing + skipped] == ["pass"] * len(passing) + [
        "skip"
    ] * len(skipped)


@pytest.mark.slow
def test_the_neurons_budget_has_every_share(tmp_path):
    path = tmp_path / "r.json"
    assert (
        main(["verify", "hodgkin-huxley", "-k", "learned-error_budget", "--json", str(path)]) == 0
    )
    budget = json.loads(path.read_text())["cases"][0]["findings"][0]["data"]["budget"]
    assert 0 < budget["discretisation"] < budget["learning"] < budget["feedforward"] / 10


@pytest.mark.slow
def test_the_oscillator_outside_its_training_range():
    learned = twt.systems.surrogate("van-der-pol")
    finding = root(
        twt_verify.Case(twt.systems.van_der_pol(mu=8.0), twt.Grid(30.0, 1500), operator=learned)
    )
    assert finding.cause == "coverage"
    assert "params.mu spans 8 to 8" in finding.message


@pytest.mark.slow
def test_two_fmus(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for source in (EXAMPLES / "fmus").glob("*.py"):
        options = "--handle-state", "--serialize-state"
        subprocess.run(
            [sys.executable, "-m", "pythonfmu", "build", "-f", source, *options], check=True
        )
    runpy.run_path(str(EXAMPLES / "two_fmus.py"))
    assert capsys.readouterr().out.startswith("case: passed")
    assert (tmp_path / "quarter-car.png").exists()
    assert len((EXAMPLES / "two_fmus.py").read_text().splitlines()) <= 15
    shown = pages.files(pages.DOCS / "two-fmus.md")
    assert shown == {path.name: path.read_text() for path in (EXAMPLES / "fmus").glob("*.*")}


@pytest.mark.slow
def test_boxes_on_a_cluster():
    printed = subprocess.check_output(
        [sys.executable, EXAMPLES / "boxes_on_a_cluster.py"], text=True
    )
    rates = 2 * (1 / 4 - np.eye(4)) - np.diag([0.1, 0.3, 0.5, 0.2])
    expected = scipy.linalg.expm(rates) @ [20, 5, -3, 10]
    np.testing.assert_allclose(np.array(printed.split(), float), expected, rtol=1e-3)
