"""The battery tutorial, on three cells for 200 seconds."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import twt

GRID = twt.Grid(t1=200.0, steps=20)


@pytest.mark.slow
def test_a_tiny_pack(tmp_path, monkeypatch):
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
    pytest.importorskip("pybamm")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "battery")
    tutorial = importlib.import_module("tutorial")
    resistances, charges = tutorial.cells(3)
    system = tutorial.pack(resistances, charges)
    surrogate = tutorial.learn(system, GRID, twt.learn.Recipe(runs=40, steps=300, width=16), None)
    fast, exact = tutorial.correct(system, GRID, surrogate, None)

    # PyBaMM alone confirms Kirchhoff's laws.
    found = tutorial.currents(exact)
    bus = [
        tutorial.cell.run(exact.ts, charge, current[:, None], None)[0][:, 0] - resistance * current
        for charge, current, resistance in zip(charges, found, resistances, strict=True)
    ]
    assert np.ptp(bus, axis=0).max() < 3e-5
    np.testing.assert_allclose(found.mean(0), tutorial.load(exact.ts), rtol=1e-6)
    assert tutorial.difference(tutorial.currents(fast), found) < 0.01

    overloaded = tutorial.pack(resistances, charges, lambda t: 2 * tutorial.load(t))
    assert "root cause: coverage" in str(tutorial.verify(overloaded, GRID, surrogate))
    recovered = tutorial.recover(found, charges, GRID, surrogate)
    np.testing.assert_allclose(np.diff(recovered), 1e3 * np.diff(resistances), atol=0.5)

    tutorial.plot_pack(fast)
    tutorial.plot_errors(fast, exact, 1e3 * resistances, recovered)
    assert {path.name for path in tmp_path.glob("*.png")} == {"pack.png", "errors.png"}
