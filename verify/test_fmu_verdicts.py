"""Verdicts on FMUs: coupled, and alone through the command."""

import json

import fmus
import numpy as np
import pytest

import twt
import twt_verify
from twt_verify._cli import main

_FORGETFUL = """
    def declare_all(self):
        self.declare("u", "input", 1.0)
        self.declare("y", "output", 0.0)
        self.hidden = 0.0

    def do_step(self, time, step):
        self.y += step * self.hidden
        self.hidden += step * (self.u - self.hidden)
        return True
"""


@pytest.mark.slow
@pytest.mark.parametrize("rollback", [True, False])
def test_the_quarter_car(rollback):
    files = {"chassis": fmus.chassis(rollback=rollback), "wheel": fmus.wheel(rollback=rollback)}
    system = twt.connect({k: twt.fmi.FMU(v) for k, v in files.items()}, fmus.QUARTER_CAR_WIRES)
    grid = twt.Grid(0.5, 100)
    report, solution = twt_verify.verify(twt_verify.Case(system, grid)), twt.solve(system, grid)
    true = max(
        np.linalg.norm(solution[name] - y) / np.linalg.norm(y - y.mean())
        for name, y in fmus.quarter_car_exactly(solution.ts).items()
    )
    (estimate,) = (each.value for each in report.findings if each.name == "error_budget")
    assert report.passed, report
    assert estimate == pytest.approx(true, rel=0.05)
    assert "keep their start values: 'wheel.road'" in report.scope


@pytest.mark.slow
def test_one_fmu_through_the_command(tmp_path, capsys):
    assert main(["verify", str(fmus.wheel(version=3))]) == 0
    assert "Wheel: passed" in capsys.readouterr().out
    faulty, report = str(fmus.build("Forgetful", _FORGETFUL)), tmp_path / "report.json"
    assert main(["verify", faulty, "--json", str(report), "--html", str(tmp_path / "r.html")]) == 1
    assert json.loads(report.read_text())["cases"][0]["causes"][0] == "handover"
    assert "Module 'Forgetful'" in capsys.readouterr().out


def test_a_file_that_is_no_fmu(tmp_path, capsys):
    (tmp_path / "Model.fmu").write_text("text")
    assert main(["verify", str(tmp_path / "Model.fmu")]) == 2
    assert "Model.fmu" in capsys.readouterr().err
