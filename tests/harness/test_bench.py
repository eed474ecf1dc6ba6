"""Each figure of `measure` against a closed form or a measurement of its own, and their reports."""

import base64
import json
import math
import re
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twt
import twt_verify
from faults.regressions import lag, tanks
from twt_verify._bench.measure import measure_all
from twt_verify._evidence import measures
from twt_verify._evidence.cost.boundary import observed_boundary

GRID, GAIN, K = twt.Grid(1.0, 10), 0.4, 1.25
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])
MODEL = """
import twt_verify
from faults.regressions import tanks

first = tanks("first.json", name="<b>[red]$tanks$")
second = tanks(None, rate=2.0)
"""


class Instant(twt.AbstractOperator):
    """`y = x0 + GAIN u`, read backwards in time so that it is not causal."""

    convention, learned, window = "linear", True, GRID.steps

    def __call__(self, dynamics, ts, x0, us, params):
        return x0 + GAIN * us[::-1], None


def mirrored(**options):
    """The true system stands still. The operator's fixed point is `x0 / (1 − GAIN K)`."""
    still = twt.Dynamics(lambda t, x, u, p: 0 * x)
    system = twt.System(still, [[1.0], [1.0]], None, twt.Linear(K * SWAP))
    return twt_verify.Case(system, GRID, operator=Instant(), solver=twt.Picard(), **options)


@pytest.fixture(scope="module")
def row():
    return measure_all([mirrored()], with_trials=True)[0]


class TestEquations:
    def test_error_and_contraction(self, row):
        rho = GAIN * K
        assert row.notes == []
        assert row.figures["error"] == pytest.approx(rho / (1 - rho))
        assert row.figures["rho"] == pytest.approx(rho)
        assert row.figures["boundary"] == pytest.approx(1 / rho)
        # Picard's 500 steps reach its tolerance up to a radius of 0.96.
        assert 0.94 / rho < observed_boundary(row.trials) < 1 / rho

    def test_the_gradient(self, row):
        # The objective is 4 times the true one, and it also depends on the coupling: each of the
        # four relative changes, of size 0.5 to 1, adds its size times 4 where the truth has 1 or 0.
        assert 2 < row.figures["gradient_error"] < 9
        # I − J has two eigenvalues here, so a few products solve it.
        assert 2 <= row.figures["adjoint_products"] <= 8

    def test_counts_memory_and_times(self, row):
        case, start = mirrored(), time.perf_counter()

        def solve(x0, W):
            system = twt.System(case.system.dynamics, x0, None, twt.Linear(W))
            return twt.solve(system, GRID, Instant(), solver=twt.Picard(), throw=False)

        arguments = case.system.x0, jnp.asarray(K * SWAP)
        compiled = jax.jit(solve).lower(*arguments).compile()
        seconds, plan = time.perf_counter() - start, compiled.memory_analysis()
        stats = compiled(*arguments).stats
        assert [row.figures.get(n) for n in ("iterations", "sweeps", "runs")] == [
            stats["iterations"],
            stats["sweeps"],
            None,
        ]
        parts = plan.argument_size_in_bytes, plan.output_size_in_bytes, plan.temp_size_in_bytes
        assert row.figures["memory"] == pytest.approx(sum(parts), rel=0.05)
        assert seconds / 10 < row.figures["compile_time"] < 10 * seconds
        assert row.figures["time"] < row.figures["compile_time"] / 10
        assert row.figures["gradient_time"] < row.figures["compile_time"] / 10
        assert row.figures["gradient_memory"] > row.figures["memory"]

    @pytest.mark.slow
    def test_the_gradients_figures_are_those_of_a_program_of_ones_own(self):
        """`x' = −x` by Euler's method, with one number to vary: all directions are the same."""

        class Euler(twt.AbstractOperator):
            convention = "start"

            def __call__(self, dynamics, ts, x0, us, params):
                ys = x0 * (1 - (ts[1] - ts[0])) ** jnp.arange(len(ts))[:, None] + 0 * us
                return ys, ys[-1]

        def system(x0):
            return twt.System(twt.Dynamics(lambda t, x, u, p: -x), x0, None, lambda t, ys: ys)

        def loss(x0, **options):
            return jnp.mean(twt.solve(system(x0), grid, Euler(), throw=False, **options).ys ** 2)

        grid, x0, steps = twt.Grid(2.0, 400), jnp.ones((1, 1)), np.arange(401)
        figures = twt_verify.measure(twt_verify.Case(system(x0), grid, operator=Euler(), window=20))
        ratio = np.sum((1 - grid.dt) ** (2 * steps)) / np.sum(np.exp(-2 * grid.dt * steps))
        assert figures["gradient_error"] == pytest.approx(1 - ratio, rel=1e-3)
        assert figures["adjoint_products"] == 20  # one in each window, since J is 0
        own = measures.compile_on(jax.devices()[0], jax.grad(lambda x: loss(x, window=20)), x0)
        assert figures["gradient_memory"] == pytest.approx(own.peak_bytes(), rel=0.5)
        seconds = min(measures.seconds_of(own) for _ in range(20))
        assert seconds / 5 < figures["gradient_time"] < 20 * seconds

    @pytest.mark.slow
    def test_a_solve_that_fails_keeps_what_explains_it(self):
        case = mirrored()
        system = twt.System(case.system.dynamics, case.system.x0, None, twt.Linear(5 * SWAP))
        figures = twt_verify.measure(
            twt_verify.Case(system, GRID, operator=Instant(), solver=case.solver)
        )
        assert figures["error"] == math.inf
        assert figures["rho"] == pytest.approx(2)
        assert not figures.keys() & {"time", "iterations", "gradient_error"}


class TestBoxes:
    def test_error_and_runs(self):
        runs = []
        case = tanks(None, steps=20, window=10, run=lambda *args: (runs.append(1), lag(*args))[1])
        solution = twt.solve(case.system, case.grid, window=10)
        calls, ts = len(runs), solution.ts
        exact = {"a.level": np.cos(2 * ts), "b.level": np.sin(2 * ts) / 2}
        errors = [
            np.sqrt(np.mean((solution[n] - y * np.exp(-ts)) ** 2)) / np.std(y * np.exp(-ts))
            for n, y in exact.items()
        ]
        figures = twt_verify.measure(case)
        assert list(figures) == ["error", "iterations", "sweeps", "runs", "time"]
        assert figures["error"] == pytest.approx(max(errors), rel=0.05)
        assert figures["runs"] == pytest.approx(2 * calls, abs=4)  # the other box runs as often

    def test_a_box_that_raises(self):
        assert twt_verify.measure(tanks(None, run=lambda *args: 1 / 0)) == {"error": math.inf}


def test_times_are_medians_of_calls_in_turn(monkeypatch):
    clock, order = [0.0], []
    monkeypatch.setattr(measures.time, "perf_counter", lambda: clock[0])

    def taking(name, seconds):
        def call():
            order.append(name)
            clock[0] += next(seconds)

        return call

    calls = {"a": iter([2.5, 1.0, 2.0]), "b": iter([1.0, 5.0, 15.0]), "c": iter([60.0])}
    medians = measures.median_seconds({name: taking(name, each) for name, each in calls.items()})
    assert (medians, "".join(order)) == ({"a": 2, "b": 5, "c": 60}, "abcabab")


def test_a_devices_peak_is_that_of_this_run_and_not_of_an_earlier_one():
    stats = {"bytes_in_use": 10, "peak_bytes_in_use": 5000}

    def allocate(size):
        stats["bytes_in_use"] += size

    def run():
        stats["peak_bytes_in_use"] = max(stats["peak_bytes_in_use"], stats["bytes_in_use"] + 123)

    assert measures.bytes_taken(SimpleNamespace(memory_stats=stats.copy), run, allocate) == 123


class TestTheCommand:
    @pytest.fixture(autouse=True)
    def model(self, twt_command):
        Path("model.py").write_text(MODEL)

    def test_a_table_a_file_and_a_page(self, twt_command):
        status, out, _ = twt_command("bench", "model.py", "--json", "b.json", "--html", "b.html")
        assert status == 0
        assert out.split()[:6] == ["case", "error", "iter.", "sweeps", "runs", "time"]
        assert "<b>[red]$tanks$" in out
        stored, old = (
            json.loads(path.read_bytes())
            for path in (Path("b.json"), Path(__file__).parents[1] / "fixtures/bench-format-1.json")
        )
        assert list(stored) == list(old) == ["format", "environment", "cases"]
        assert stored["environment"].keys() >= old["environment"].keys()
        assert [list(case) for case in stored["cases"]] == [["name", "figures"]] * 2
        page = Path("b.html").read_text()
        assert "<b>[red]" not in page
        assert "&lt;b&gt;[red]$tanks$" in page
        assert "Error against cost" in page

    def test_the_page_has_the_boundaries(self, row):
        from twt_verify._render.bench import page

        svg = base64.b64decode(re.findall(r"base64,(.*?)\"", page([row]))[1]).decode()
        assert re.search(r"predicted 2, observed 1\.9", svg)

    def test_accept(self, twt_command):
        select = "verify", "model.py", "-k", "baseline"
        assert twt_command(*select)[0] == 1
        status, _, errors = twt_command(*select, "--accept")
        assert (status, errors) == (0, "Wrote the baseline first.json.\n")
        assert twt_command(*select)[0] == 0
        Path("model.py").write_text(MODEL.replace('"first.json"', '"first.json", rate=1.05'))
        status, out, _ = twt_command(*select, "--html", "r.html")
        assert (status, "root cause: regression" in out) == (1, True)
        assert "Trajectories against the baseline" in Path("r.html").read_text()
        assert "Only the selected checks ran." in out

    def test_a_result_that_fails_a_check_is_not_accepted(self, twt_command):
        Path("strict.py").write_text(
            f"{MODEL}\nimport dataclasses\nstrict = dataclasses.replace(first, tolerance=1e-9)"
        )
        accept = "verify", "strict.py:strict", "--accept", "-k"
        status, _, errors = twt_command(*accept, "error_budget or baseline")
        assert status == 1 and "use -k baseline" in errors and not Path("first.json").exists()
        assert twt_command(*accept, "baseline")[0] == 0 and Path("first.json").exists()

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            (["verify", "model.py:second", "--accept"], "nothing to write"),
            (["verify", "model.py", "--accept", "-k", "finite"], "nothing to write"),
            (["verify", "table.py", "--accept"], "never overwritten"),
            (["verify", "twice.py", "--accept"], "have the same baseline"),
            (["verify", "model.py", "--json", "first.json"], "a case's baseline"),
            (["bench", "model.py", "--json", "model.py"], "also a target"),
            (["bench", "absent.py"], "neither a file"),
        ],
    )
    def test_a_wrong_call(self, twt_command, arguments, message):
        Path("table.py").write_text(MODEL.replace("first.json", "first.csv"))
        Path("twice.py").write_text(MODEL.replace("None", '"first.json"'))
        status, _, errors = twt_command(*arguments)
        assert (status, message in errors) == (2, True)
        assert not list(Path().glob("first.*"))
