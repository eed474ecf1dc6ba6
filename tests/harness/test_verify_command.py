import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import twt
import twt_verify
from twt_verify._checks import registry
from twt_verify._cli._selection import parse

MODEL = """
import oracles, twt, twt_verify

class Mine(twt.AbstractOperator):
    convention = "start"

    def __call__(self, *args):
        return twt.RK4("end")(*args)

good = twt_verify.Case(oracles.decay(), oracles.SHORT)
bad = twt_verify.Case(oracles.decay(), oracles.SHORT, operator=Mine(), name="[red]a\\x1b[2J<b>")
"""
FIXTURE = Path(__file__).parents[1] / "fixtures" / "report-format-1.json"


@pytest.fixture
def model(tmp_path):
    path = tmp_path / "mon modèle" / "model.py"
    path.parent.mkdir()
    path.write_text(MODEL)
    return path


def refuse(constant):
    raise AssertionError(f"{constant} is not strict JSON")


def test_the_papers_bug_is_named(twt_command, model):
    status, out, _ = twt_command(
        "verify", f"{model}:bad", "-k", "convention or transient or coverage", "--json", "r.json"
    )
    assert status == 1
    text = " ".join(out.split())
    assert text.startswith("[red]a\\x1b[2J<b>: failed, root cause: convention")
    assert (
        "declares 'start' but reads its input at the end of each step. The solutions under" in text
    )
    assert "\x1b" not in out
    assert max(map(len, out.splitlines())) <= 80

    report, released = (
        json.loads(Path("r.json").read_text(), parse_constant=refuse),
        json.loads(FIXTURE.read_text()),
    )
    assert (report["format"], report["passed"], report["cases"][0]["causes"]) == (
        1,
        False,
        ["convention"],
    )
    for part in (lambda r: r, lambda r: r["cases"][0], lambda r: r["cases"][0]["findings"][1]):
        assert {k: type(part(report)[k]) for k in part(released)} == {
            k: type(v) for k, v in part(released).items()
        }
    assert report["cases"][0]["findings"][2]["limit"] is None  # it is infinite


def test_every_case_of_a_file(twt_command, model):
    status, out, _ = twt_command("verify", model, "-k", "jax_build", "--html", "r.html")
    assert status == 0
    assert out.count("good: passed") == 2  # named after its variable, and again in the summary
    assert "&lt;b&gt;" in Path("r.html").read_text()


def test_the_output_is_short_unless_verbose(twt_command, model):
    arguments = "verify", f"{model}:good", "-k", "finite and not diff or coverage or error_budget"
    _, short, _ = twt_command(*arguments)
    assert short.startswith("good: passed (2 passed)\nCoupled error: ")
    assert "Error budget: residual" in short
    assert "Only the selected checks ran." in short
    assert len(short.splitlines()) <= 6
    assert "coverage" not in short
    assert "The operator is not learned." in twt_command(*arguments, "-v")[1]


def test_a_skip_that_leaves_something_open_is_named(twt_command, model):
    @twt_verify.register("dynamics")
    def undecided(case):
        raise twt_verify.Skip("Too noisy.")

    assert "Skipped: undecided; -v" in twt_command("verify", f"{model}:good", "-k", "undecided")[1]


def test_files_import_their_own_neighbours(twt_command, tmp_path):
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "neighbour.py").write_text(f"NAME = {name!r}")
        (tmp_path / name / "model.py").write_text(
            "import neighbour, oracles, twt_verify\n"
            "cases = [twt_verify.Case(oracles.decay(), oracles.SHORT, name=neighbour.NAME)]"
        )
    _, out, _ = twt_command("verify", "one/model.py", "two/model.py", "-k", "jax_build")
    assert [line.split(":")[0] for line in out.splitlines()[-2:]] == ["one", "two"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.py"], "missing.py is neither a file nor one of van-der-pol"),
        (["empty.py"], "has no twt_verify.Case"),
        (["notes.txt"], "not a Python file"),
        (["{}:third"], "no Case named 'third'. It has: good, bad"),
        (["{}", "-k", "nothing_is_called_so"], "selects nothing"),
        (["{}", "-k", "order and"], "Cannot read -k"),
        (["{}", "-k", "order field"], "Cannot read -k"),
        (["{}", "--seed", "-1"], "--seed"),
        (["{}", "--json", "no/such/r.json"], "Cannot write"),
        (["{}", "--json", "dangling"], "Cannot write"),
        (["{}", "--html", "loop"], "form a loop"),
        (["{}", "--html", "."], "is a directory"),
        (["{}", "--json", "{}"], "also a target"),
        (["{}", "--json", "r", "--html", "r"], "the other report"),
    ],
)
def test_a_wrong_call(twt_command, model, arguments, message):
    Path("empty.py").touch()
    Path("notes.txt").touch()
    Path("dangling").symlink_to("no/such/r.json")
    Path("loop").symlink_to("loop")
    status, out, errors = twt_command("verify", *(each.format(model) for each in arguments))
    assert (status, out) == (2, "")
    assert message in errors
    assert len(errors.splitlines()) == 1
    assert model.read_text() == MODEL


@pytest.mark.parametrize(
    ("source", "ending"),
    [
        ("import twt\ntwt.Grid(1.0, 0)", "`steps` must be an integer of at least 1, got 0."),
        ("\nraise SystemExit(0)", "SystemExit: 0"),
        ("\ndef broken(:", "SyntaxError: invalid syntax"),
    ],
)
def test_a_file_that_raises_shows_only_its_own_lines(twt_command, source, ending):
    Path("model.py").write_text(source)
    status, _, errors = twt_command("verify", "model.py")
    assert status == 2
    assert errors.strip().endswith(ending)
    assert errors.count('File "') == errors.count('model.py", line 2') == 1


def test_a_case_too_large_is_refused_with_its_size(twt_command):
    Path("model.py").write_text(
        "import twt, twt_verify\ncase = twt_verify.Case(twt.systems.van_der_pol(200_000), "
        "twt.Grid(30, 1500))"
    )
    status, _, errors = twt_command("verify", "model.py")
    assert status == 2
    assert "400,000 states would need about 10 GB" in errors


def test_an_interruption_leaves_the_old_report(twt_command, model, tmp_path):
    @twt_verify.register("dynamics")
    def interrupted(case):
        raise KeyboardInterrupt

    Path("r.json").write_text("old")
    status, _, errors = twt_command("verify", model, "-k", "interrupted", "--json", "r.json")
    assert (status, errors) == (130, "twt verify: interrupted\n")
    assert Path("r.json").read_text() == "old"
    assert sorted(os.listdir(tmp_path)) == ["mon modèle", "r.json"]


@pytest.mark.slow
def test_a_closed_pipe_loses_no_report(model, tmp_path):
    command = [sys.executable, "-m", "twt_verify", "verify", model, "-k", "jax_build"]
    reader, writer = os.pipe()
    os.close(reader)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run([*command, "--html", tmp_path / "r.html"], stdout=writer, env=environment)
    os.close(writer)
    assert run.returncode == 141
    assert "good: passed" in (tmp_path / "r.html").read_text()


def test_checks_lists_the_registry(twt_command):
    status, out, _ = twt_command("checks")
    assert status == 0
    assert all(check.name in out for check in registry.checks())


def test_version(twt_command):
    assert twt_command("--version")[:2] == (0, f"twt {twt.__version__}\n")


def test_help_does_not_wait_for_jax():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "twt_verify", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "reproduce" in run.stdout
    assert " jax" not in run.stderr


@pytest.mark.parametrize(
    ("expression", "selected"),
    [
        ("", "ab"),
        ("ORDER", "a"),
        ("not order", "b"),
        ("pol-order or (neuron and field)", "ab"),
        ("pol and field", ""),
    ],
)
def test_selection(expression, selected):
    names = {"a": "van-der-pol-order", "b": "neuron-field"}
    assert "".join(key for key, name in names.items() if parse(expression)(name)) == selected
