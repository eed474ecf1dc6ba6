"""No name can drive a terminal or forge a line, wherever it is shown."""

import types
import warnings
import zipfile

import fmpy
import matplotlib.pyplot as plt
import numpy as np
import pytest

import twt
import twt_verify
from twt.fmi._native.messages import Failure
from twt.fmi._running.failures import explain
from twt_verify._cli import main
from twt_verify._cli._training import describe_error
from twt_verify._render import html, summary, terminal

NAME, SHOWN = "a\x1b\x9b\n\u202eé", r"a\x1b\x9b\n\u202eé"
GRID = twt.Grid(1.0, 4)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def box(run=lambda ts, x0, us, p: (0 * us, x0)):
    return twt.BlackBox(run, "start", inputs=[NAME], outputs=[NAME + "y"])


def wired(module, source=1.0, **options):
    return twt.connect({NAME: module}, {f"{NAME}.{NAME}": source}, **options)


def fmu(library):
    with zipfile.ZipFile("M.fmu", "w") as archive:
        archive.writestr(
            "modelDescription.xml",
            '<fmiModelDescription fmiVersion="3.0"><CoSimulation modelIdentifier="M"/>'
            "<ModelVariables/></fmiModelDescription>",
        )
        archive.writestr(f"binaries/{library}{fmpy.sharedLibraryExtension}", "")
    twt.fmi.FMU("M.fmu")


def fmu_fails(cause, log):
    experiment = types.SimpleNamespace(stop=None)
    description = types.SimpleNamespace(label="It", experiment=experiment)
    raise explain(Failure("load", cause, log), description, experiment, 0.0, 1.0)


def table(rows, column=NAME):
    with open(f"{NAME}.csv", "w", encoding="utf-8") as file:
        file.write(f't,"{NAME}",u,y\n{rows}')
    twt.learn.Runs.read(f"{NAME}.csv", ["u"], ["y"], [column])


def constant_parameter():
    us = np.random.default_rng(0).normal(size=(4, 20, 1))
    twt.learn.fit(twt.learn.Runs(np.arange(20.0), us, us, params={NAME: [1.0] * 4}))


def coverage(value):
    twt.learn.Coverage.of(np.ones((1, 1)), np.ones((1, 2, 1)), {NAME: np.array(value)})


def texts_differ():
    system = twt.System(box(), [0.0] * 2, {NAME: ["x", "y"]}, lambda t, ys: ys)
    twt.learn.train(system, GRID)


MISTAKES = {
    "wire": lambda: wired(box(), "nothing"),
    "signal": lambda: twt.solve(wired(box(), twt.Signal([0, 0.5], [0, 1])), GRID),
    "run raises": lambda: twt.solve(wired(box(lambda *_: 1 / 0)), GRID),
    "run returns NaN": lambda: twt.solve(wired(box(lambda t, x, u, p: (u * np.nan, x))), GRID),
    "misnamed library": lambda: fmu(f"{fmpy.platform_tuple}/{NAME}"),
    "other platform": lambda: fmu(f"{NAME}/M"),
    "loader": lambda: fmu_fails(NAME, []),
    "log": lambda: fmu_fails("", [NAME]),
    "column": lambda: table("0,1,1,1\n1,1,1,1", "other"),
    "cell": lambda: table("0,1,1,1\n1,x,1,1"),
    "changing parameter": lambda: table("0,1,1,1\n1,2,1,1"),
    "constant parameter": constant_parameter,
    "coverage of NaN": lambda: coverage([np.nan]),
    "coverage of a shape": lambda: coverage([1.0, 2.0]),
    "texts differ": texts_differ,
}


def assert_escaped(text):
    assert SHOWN in text
    assert text.replace("\n", "").isprintable()


@pytest.mark.parametrize("mistake", MISTAKES)
def test_errors_and_warnings(mistake):
    with warnings.catch_warnings(action="error"), pytest.raises(Exception) as caught:
        MISTAKES[mistake]()
    assert_escaped(" ".join([str(caught.value), *getattr(caught.value, "__notes__", ())]))


def test_reprs_and_plots():
    system = wired(box())
    solution = twt.solve(system, GRID)
    for each in (box(), system, solution, twt_verify.Case(system, GRID, name=NAME)):
        assert_escaped(repr(each))
    figure = solution.plot()
    plt.close(figure)
    assert figure.axes[0].get_ylabel() == f"{SHOWN}.{SHOWN}y"


def test_reports(capsys):
    finding = twt_verify.Finding("finite", "fail", 1.0, 0.0, "error", "one\x07\ntwo")
    report = twt_verify.Report(NAME, [finding], scope="\x1b")
    terminal.show_in_full(terminal.console(), report)
    for text in (capsys.readouterr().out, html.page([report] * 2), report._repr_html_()):
        assert_escaped(text)
        assert "one\\x07\ntwo" in text
        assert "\\x9b\n" not in text
    assert "one\\x07\ntwo" in summary.describe(finding)


def test_the_command(capsys):
    assert main(["verify", NAME.replace("\n", "")]) == 2
    assert SHOWN.replace(r"\n", "") in capsys.readouterr().err
    error = types.SimpleNamespace(median=0.1, mean=0.1, p95=0.1)
    surrogate = types.SimpleNamespace(held_out=error, output_errors={NAME: error})
    assert_escaped(describe_error(surrogate, "a run"))
