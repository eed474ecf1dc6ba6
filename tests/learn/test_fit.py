"""`fit` on recordings, and the tables that they are read from."""

from pathlib import Path

import jax
import numpy as np
import plants
import pytest
from plants import miss
from simulators import stepper

import twt
from twt_verify._cli import main

QUICK = twt.learn.Recipe(steps=1, width=4, blocks=1)
tank = stepper(lambda t, x, u, p: u - x - 0.5 * x**3)


def drive(rng, ts):
    return np.sin(np.outer(ts, rng.uniform(0.3, 4, 3)) + rng.uniform(0, 7, 3)).sum(1)[:, None] / 2


def record(count, run=plants.room, noise=0.0, seed=0, samples=(30, 60), x0=0.0):
    """Lists of times, inputs and outputs, of different lengths."""
    rng = np.random.default_rng(seed)
    ts = [np.arange(n) / 10 for n in rng.integers(*samples, count)]
    us = [drive(rng, t) for t in ts]
    ys = [run(t, x0, u, {"loss": 1.0})[0] for t, u in zip(ts, us, strict=True)]
    size = noise * np.vstack(ys).std()
    return ts, us, [y + size * rng.normal(size=y.shape) for y in ys]


def fit(*arrays, recipe=QUICK, **options):
    return twt.learn.fit(twt.learn.Runs(*arrays, **options), recipe, progress=False)


def test_a_fitted_surrogate_is_a_module():
    room = fit(*record(8), inputs=["heat"], outputs=["temperature"])
    system = twt.connect({"room": room}, {"room.heat": twt.Wire("room.temperature", -1.0, 1.0)})
    solution = twt.solve(system, twt.Grid(4.0, 40))
    np.testing.assert_allclose(
        solution["room.temperature"], (1 - np.exp(-2 * solution.ts)) / 2, atol=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe",
    [
        pytest.param(twt.learn.Recipe(steps=600, width=32), id="short"),
        pytest.param(None, id="defaults", marks=pytest.mark.slow),
    ],
)
def test_noise_is_not_learned(recipe):
    options = {"run": tank, "samples": (80, 120), "x0": [0.0]}
    surrogate = fit(*record(50, noise=0.01, **options), recipe=recipe)
    ts, us, ys = record(5, seed=1, **options | {"samples": (100, 101)})
    found = list(map(jax.jit(lambda u: surrogate(None, ts[0], None, u, None)[0]), us))
    error = miss(np.array(found), np.array(ys))
    print(f"tank: {error:.2g}")
    assert error < 0.01 < 1.5 * surrogate.held_out.median


def test_parameters_and_initial_states_are_learned():
    rng, ts = np.random.default_rng(0), np.arange(41) / 10
    x0, losses = rng.uniform(-1, 1, (40, 1)), rng.uniform(0.7, 1.4, 40)
    us = np.array([drive(rng, ts) + rng.uniform(0, 1) * ts[:, None] for _ in x0])
    ys = [plants.room(ts, x, u, {"loss": p})[0] for x, u, p in zip(x0, us, losses, strict=True)]
    room = fit(ts, us, ys, x0, {"loss": losses})
    assert miss(twt.solve(plants.rooms(), plants.ROOMS_GRID, room).ys, plants.rooms_exact()) < 0.01


@pytest.mark.parametrize(
    ("second", "message"),
    [(lambda u: 0 * u + 3, "'b' never moves from 3"), (lambda u: 2 * u, "'a' and 'b' always move")],
)
def test_inputs_that_cannot_be_identified_are_refused(second, message):
    ts, us, ys = record(5)
    with pytest.raises(ValueError, match=message):
        fit(ts, [np.hstack([u, second(u)]) for u in us], ys, inputs=["a", "b"])


def test_outputs_that_do_not_follow_from_the_inputs_are_reported():
    ts, us, _ = record(10, samples=(40, 41))
    with pytest.warns(UserWarning, match="do not identify the module"):
        fit(ts, us, record(10, seed=1, samples=(40, 41))[2])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ts, us, ys: (ts[:1], us[:1], ys[:1]), "at least two runs"),
        (lambda ts, us, ys: (ts, us[1:], ys), "same runs"),
        (lambda ts, us, ys: (ts, us, [y[1:] for y in ys]), "Run 0 must have one row"),
        (lambda ts, us, ys: ([-t for t in ts], us, ys), "must increase"),
        (lambda ts, us, ys: (ts, us, [y * np.nan for y in ys]), r"ys\[0\]` holds NaN"),
        (lambda ts, us, ys: (ts, us, ys, None, {"k": [1, 2]}), "each of the 3 runs"),
    ],
)
def test_bad_recordings_are_refused(spoil, message):
    with pytest.raises(ValueError, match=message):
        fit(*spoil(*record(3)))


@pytest.fixture
def tables(tmp_path, monkeypatch):
    """As a German spreadsheet saves them, with a row of units."""
    monkeypatch.chdir(tmp_path)
    recorded = record(6)
    for n, columns in enumerate(zip(*recorded, strict=True)):
        rows = [f"{t};{u};{y};{n + 1}" for t, u, y in np.column_stack(columns)]
        text = "\r\n".join(["Zeit;Heat;Temperature;Size", "s;W;°C;m", *rows]).replace(".", ",")
        Path(f"run{n}.csv").write_bytes(text.encode("cp1252"))
    return recorded


def test_tables_give_the_arrays(tables):
    runs = twt.learn.Runs.read("run*.csv", ["heat"], ["temperature"], ["size"])
    for found, written in zip((runs.ts, runs.us, runs.ys), tables, strict=True):
        np.testing.assert_allclose(np.concatenate(found), np.concatenate(written), atol=1e-14)
    assert runs.params["size"].tolist() == [1, 2, 3, 4, 5, 6]
    with pytest.raises(ValueError, match=r"run0\.csv: the parameter 'heat' changes"):
        twt.learn.Runs.read("run*.csv", ["size"], ["temperature"], ["heat"])


def test_the_command(tables, capsys):
    command = ["fit", "run*.csv", "--inputs", "heat", "--outputs", "temperature", "--steps", "1"]
    assert main([*command, "--out", "w"]) == 0
    assert "Learned from 6 runs" in capsys.readouterr().out
    assert twt.learn.load("w").held_out.median < 1e-3
    before = Path("run0.csv").read_bytes()
    assert main([*command, "--out", "run0.csv"]) == 2
    assert Path("run0.csv").read_bytes() == before
