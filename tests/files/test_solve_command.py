"""`twt solve`, and system files as the targets of the other commands."""

import json
from pathlib import Path

import numpy as np
import pytest
from simulators import two_masses_exact
from system_files import two_masses

import twt
from twt_verify._cli import main

PLANT = """
import numpy as np, twt

def run(ts, x, us, params):
    if ts[-1] > 0.55:
        raise {error}
    return params["rate"] * ts[:, None], None

box = twt.BlackBox(run, "linear", inputs=[], outputs=["y"])
system, grid = twt.connect({{"m": box}}, {{}}, params={{"m": {{"rate": 1.0}}}}), twt.Grid(1.0, 100)
"""


def column(name, path="r.csv"):
    return twt.Signal.read(path, name)


def test_an_ssp_to_a_tolerance(capsys):
    options = ["--tolerance", "1e-3", "--steps", "20", "--set", "a.first=2"]
    options += ["--out", "r.csv", "--plot", "r.png"]
    assert main(["solve", two_masses(), *options]) == 0
    found = column("a.y")
    exact = 2 * np.asarray(two_masses_exact(found.ts))[0]
    assert np.linalg.norm(found.values - exact) < 1e-3 * np.linalg.norm(exact - exact.mean())
    assert len(found.ts) == 21
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    assert "Estimated error: " in capsys.readouterr().out


def test_verify_and_bench_judge_the_solve_that_the_same_options_give():
    arguments = [two_masses(), "--steps", "20", "--tolerance", "1e-3"]
    assert main(["verify", *arguments]) == 0
    assert main(["verify", *arguments, "--on-grid"]) == 1
    assert main(["bench", *arguments, "--json", "b.json"]) == 0
    assert json.loads(Path("b.json").read_text())["cases"][0]["figures"]["error"] < 1e-3


def test_one_fmu_keeps_its_inputs(capsys):
    assert (
        main(["solve", "Gain.fmu", "--stop", "2", "--set", "Gain.u=3", "Gain.k=.5", "Gain.on=true"])
        == 0
    )
    assert "Gain.y = 101.5" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("error", "status"), [("KeyboardInterrupt", 130), ("OSError('no licence')", 1)]
)
def test_the_finished_part_is_written(error, status, capsys):
    Path("plant.py").write_text(PLANT.format(error=error))
    assert main(["solve", "plant.py", "--out", "r.csv", "--set", "m.rate=4"]) == status
    assert column("m.y")(0.5) == 2
    said = capsys.readouterr().err
    assert "Wrote r.csv with the finished part, up to t = 0.5 of 1" in said
    assert ("no licence" in said) == (status == 1)


def test_so_is_that_of_equations(capsys):
    Path("plant.py").write_text(
        "import jax.numpy as jnp, twt\n"
        "field = twt.Dynamics(lambda t, x, u, p: 1 + 0 * x * jnp.sqrt(0.55 - t))\n"
        "system, grid = twt.System(field, [[0.0]], None, twt.Diffusive(0.0)), twt.Grid(1.0, 100)"
    )
    assert main(["solve", "plant.py", "--out", "r.csv"]) == 1
    assert column(1).ts[-1] == pytest.approx(0.5)
    assert column(1).values[-1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--set first=2", "MODULE.NAME=VALUE"),
        ("--set c.first=2", "--set names 'c'"),
        ("--set a.frist=2", "'first'"),
        ("--set a.first=two", "needs a number"),
        ("--stop -1", "--stop must be"),
        ("--steps 0", "--steps must be"),
        ("--tolerance 2", "below 1"),
        ("--out plant.ssp", "also a target"),
        ("--plot r.doc", ".png"),
    ],
)
def test_a_wrong_call(options, message, capsys):
    assert main(["solve", two_masses(), *options.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_table_is_not_written_under_the_name_of_another_format(capsys):
    assert main(["solve", two_masses(), "--out", "r.mat"]) == 2
    assert "name a .csv file" in capsys.readouterr().err and not Path("r.mat").exists()
