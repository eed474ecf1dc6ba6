"""`twt train`. The training itself is replaced, but for one run from end to end."""

from pathlib import Path

import pytest

import twt
from twt.internal import SHIPPED
from twt_verify._cli import main

MODEL = """
import twt, twt_verify
system = twt.System(twt.Dynamics(lambda t, x, u, p: u - x), [[1.0], [-1.0]], None, twt.Diffusive(1))
case = twt_verify.Case(system, twt.Grid(1.0, 10), operator=twt.RK4(substeps=3), window=5)
"""


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)


@pytest.fixture
def recipes(monkeypatch, surrogate):
    """What the command asks `train` for."""
    asked = []

    def train(system, grid, recipe, module, checkpoint, executor):
        asked.append(recipe)
        checkpoint.touch()
        return surrogate

    monkeypatch.setattr(twt.learn, "train", train)
    return asked


@pytest.mark.slow
def test_a_model_becomes_a_file_and_a_held_out_error(capsys):
    options = ["--steps", "50", "--width", "4", "--blocks", "1"]
    assert main(["train", "model.py", "--out", "w", *options]) == 0
    assert f"median {100 * twt.learn.load('w').held_out.median:.3g}%" in capsys.readouterr().out
    assert not Path("w.checkpoint").exists()


def test_the_case_and_the_options_make_the_recipe(recipes):
    options = ["--range", "x0[:, 0]=-2:2", "--chebyshev", "4", "--checkpoint", "kept"]
    assert main(["train", "model.py", "--out", "w", *options]) == 0
    ranges, basis = {"x0[:, 0]": (-2, 2)}, twt.Chebyshev(4)
    assert recipes == [twt.learn.Recipe(window=5, substeps=3, ranges=ranges, basis=basis)]
    assert Path("kept").exists()


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_name_selects_its_recipe(recipes, name):
    assert main(["train", name, "--out", "w"]) == 0
    assert recipes == [SHIPPED[name].recipe]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out missing/w", "Cannot write"),
        ("--out model.py", "source code"),
        ("--out w --checkpoint ./w", "different files"),
        ("--out w --steps 0", "`steps` must be"),
    ],
)
def test_a_wrong_call_trains_nothing(recipes, capsys, options, message):
    assert main(["train", "model.py", *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert not recipes
    assert Path("model.py").read_text() == MODEL


def test_a_malformed_range_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["train", "model.py", "--out", "w", "--range", "params.mu=1,2"])
    assert "NAME=LOW:HIGH" in capsys.readouterr().err


def test_one_of_several_systems_must_be_named(recipes, capsys):
    Path("model.py").write_text(MODEL + "longer = twt_verify.Case(system, twt.Grid(2.0, 20))")
    assert main(["train", "model.py", "--out", "w"]) == 2
    assert "different systems or grids" in capsys.readouterr().err
    assert main(["train", "model.py:longer", "--out", "w"]) == 0


def test_an_interruption_says_how_to_resume(monkeypatch, capsys):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(twt.learn, "train", interrupt)
    assert main(["train", "model.py", "--out", "w"]) == 130
    assert "same command to resume" in capsys.readouterr().err


@pytest.mark.slow
def test_a_black_box_is_run_in_workers_and_its_runs_are_kept(capsys):
    Path("boxes.py").write_text(
        "import twt, twt_verify\n"
        "def run(ts, x0, us, params):\n"
        "    open('calls', 'a').write('.')\n"
        "    return x0 + 0.1 * (us.cumsum(0) - us), None\n"
        "box = twt.BlackBox(run, 'start', inputs=['u'], outputs=['y'], resumable=False)\n"
        "system = twt.System(box, [1.0, -1.0], None, twt.Diffusive(1))\n"
        "case = twt_verify.Case(system, twt.Grid(2.0, 20))\n"
    )
    command = ["train", "boxes.py", "--out", "w", "--runs", "12", "--steps", "1"]
    assert main([*command, "--workers", "2"]) == main(command) == 0
    assert "Spent 12 runs, of which 0 failed" in capsys.readouterr().out
    assert Path("calls").read_text() == "." * 12


def test_options_reach_the_segments_of_a_shipped_surrogate(recipes):
    for options in (["--steps", "100"], ["--window", "25"], ["--penalty", "power"]):
        assert main(["train", "van-der-pol-whole", "--out", "w", *options]) == 0
    shipped, (short, windowed, penalised) = SHIPPED["van-der-pol-whole"].recipe, recipes
    assert short.segments.steps / short.steps == shipped.segments.steps / shipped.steps
    assert windowed.segments is None and penalised.segments is None
