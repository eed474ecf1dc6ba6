"""`solve(..., tolerance=...)`, against closed forms and monolithic solutions."""

import concurrent.futures
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simulators

import twt
from benchmarks import rates, tolerances
from benchmarks.switching import lag, sampled_loop, thermostat, thermostat_outputs
from benchmarks.tolerances import error_of
from twt._cosim.adaptive.global_error import Convergence

PORTS = {"inputs": ["u"], "outputs": ["y"]}
GRID = twt.Grid(2.0, 40)


def meets(system, grid, exactly, tolerance, **options):
    solution = twt.solve(system, grid, tolerance=tolerance, **options)
    assert error_of(solution, exactly) <= tolerance
    assert solution.error <= tolerance
    return solution


def failure(system, tolerance, match, grid=GRID):
    with pytest.raises(twt.SolveError, match=match) as raised:
        twt.solve(system, grid, tolerance=tolerance)
    return raised.value


def masses(**declared):
    modules = dict.fromkeys("ab", twt.BlackBox(simulators.mass, "linear", **PORTS, **declared))
    return twt.connect(modules, {"a.u": "b.y", "b.u": "a.y"}, {"a": (1.0, 0.0), "b": (0.0, 0.0)})


def masses_exactly(ts):
    return dict(zip(("a.y", "b.y"), simulators.two_masses_exact(ts), strict=True))


def driven(source, convention="linear", **declared):
    plant = twt.BlackBox(lag(convention), convention, **PORTS, **declared)
    return twt.connect({"plant": plant}, {"plant.u": source}, {"plant": 0.0})


@pytest.mark.parametrize("seed", range(100, 112))
def test_the_error_is_within_the_tolerance_and_near_the_estimate(seed):
    found = tolerances.trial(seed)
    assert found.solution.successful
    assert found.error <= min(found.tolerance, 2 * found.solution.error + 1e-12)


@pytest.mark.parametrize("steps", [2, 5000])
def test_the_grid_only_says_where_outputs_are_wanted(steps):
    solution = meets(
        masses(), twt.Grid(0.9, steps), masses_exactly, 1e-2, save_every=1 + steps // 9
    )
    assert len(solution.ts) == len(range(0, steps + 1, 1 + steps // 9))
    assert solution.work["a"]["steps"] < 3000
    assert solution.x1["a"][0][0] == pytest.approx(masses_exactly(0.9)["a.y"], abs=0.01)


def test_steps_follow_a_transient():
    """An even grid would need 5,000 steps for each time constant over 1,000 of them."""
    system = twt.connect(
        dict.fromkeys("ab", twt.BlackBox(lag("linear"), "linear", **PORTS)),
        {"a.u": 0.0, "b.u": "a.y"},
        {"a": 1.0, "b": 0.0},
    )
    solution = meets(system, twt.Grid(1e3, 2000), lambda t: {"b.y": t * np.exp(-t)}, 1e-4)
    assert solution.work["b"]["steps"] < 5000


def test_a_slow_module_is_not_dragged_to_the_rate_of_a_fast_one():
    fast = twt.BlackBox(lambda ts, x, us, p: (us * np.sin(300 * ts)[:, None], x), "linear", **PORTS)
    modules = {"slow": twt.BlackBox(lag("linear"), "linear", **PORTS), "fast": fast}
    system = twt.connect(modules, {"slow.u": 1.0, "fast.u": "slow.y"}, {"slow": 0.0})
    work = meets(system, GRID, lambda t: {"fast.y": -np.expm1(-t) * np.sin(300 * t)}, 1e-3).work
    assert work["slow"]["steps"] < work["fast"]["steps"] / 20


@pytest.mark.parametrize("convention", ["start", "nearest", "linear"])
def test_switches_are_located(convention):
    solution = meets(thermostat(convention), GRID, thermostat_outputs, 1e-5)
    assert solution.stats["rejected"] > 0
    assert solution.stats["runs"] == sum(each["runs"] for each in solution.work.values())


@pytest.mark.parametrize("period", [0.05, 0.0731, 3.0])
@pytest.mark.parametrize("plant_step", [None, 1e-3])
def test_a_sampled_module_runs_on_its_own_ticks(period, plant_step):
    system, exactly = sampled_loop(period, plant_step)
    solution = meets(
        system, GRID, lambda ts: {"plant.y": exactly(ts)}, 2e-3 if plant_step else 1e-8
    )
    assert solution.work["control"]["steps"] <= 5 * (2 / period + 3)


@pytest.mark.parametrize("at", [0.5, 0.5123])
@pytest.mark.parametrize("is_declared", [True, False])
def test_a_jump_of_an_input(at, is_declared):
    signal = twt.Signal([0, at, 2], [0, 1, 1], hold=True)
    system = driven(signal if is_declared else lambda t: float(t >= at))
    meets(system, GRID, lambda t: {"plant.y": -np.expm1(np.minimum(at - t, 0))}, 1e-6)


def test_a_pulse_that_only_the_grid_shows_is_not_missed():
    system = driven(lambda t: float(abs(t - 1.3) < 1e-3))

    def exactly(t):
        return {"plant.y": np.expm1(np.minimum(1.301 - t, 0)) - np.expm1(np.minimum(1.299 - t, 0))}

    meets(system, twt.Grid(2.0, 2000), exactly, 1e-3)


def test_the_end_of_the_grid_shows_a_jump_there():
    gain = twt.BlackBox(lambda ts, x, us, p: (2 * us, x), "linear", **PORTS, feedthrough=True)
    system = twt.connect({"m": gain}, {"m.u": twt.Signal([0, 1, 2], [0, 1, 3], hold=True)})
    assert twt.solve(system, twt.Grid(2.0, 4), tolerance=1e-3)["m.y"].tolist() == [0, 0, 2, 2, 6]


def test_an_algebraic_loop_of_high_gain():
    """y = 50 (sin t − y)."""
    gain = twt.BlackBox(
        lambda ts, x, us, p: (50 * (np.sin(ts)[:, None] - us), x),
        "linear",
        **PORTS,
        feedthrough=True,
    )
    system = twt.connect({"m": gain}, {"m.u": "m.y"})
    meets(system, GRID, lambda t: {"m.y": 50 / 51 * np.sin(t)}, 1e-5)


def test_equations_in_jax():
    field = twt.Dynamics(lambda t, x, u, p: jnp.stack([x[1], u[0] - x[0]]), lambda t, x, p: x[:1])
    system = twt.System(field, [[1.0, 0.0], [-1.0, 0.0]], None, twt.Diffusive(3.0))
    solution = twt.solve(system, GRID, tolerance=1e-6)
    exact = np.cos(2 * solution.ts)
    assert np.linalg.norm(solution.ys[0, :, 0] - exact) < 1e-6 * np.linalg.norm(exact)


def test_a_box_that_cannot_resume_gets_even_grids():
    meets(masses(resumable=False), twt.Grid(0.5, 10), masses_exactly, 1e-3)


def test_an_executor_changes_nothing():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        found = [twt.solve(masses(), GRID, tolerance=0.05, executor=each) for each in (None, pool)]
    np.testing.assert_array_equal(*(each["a.y"] for each in found))


def test_an_own_step_counts_in_the_error():
    grid = twt.Grid(1.0, 20)
    solution = meets(masses(step=0.002), grid, masses_exactly, 1e-3)
    assert solution.error > error_of(solution, masses_exactly) / 2
    failure(masses(step=0.01), 1e-3, "cannot be met.*own step of module 'a', 'b'", grid)
    assert (
        twt.solve(masses(step=0.01), grid, tolerance=1e-3, throw=False).result
        == twt.RESULTS.inaccurate
    )


def test_chatter_is_named():
    relay = twt.BlackBox(
        lambda ts, x, us, p: (1.0 * (us < 0.5), x), "end", **PORTS, feedthrough=True, discrete=["y"]
    )
    modules = {"plant": twt.BlackBox(lag("linear"), "linear", **PORTS), "relay": relay}
    system = twt.connect(modules, {"plant.u": "relay.y", "relay.u": "plant.y"}, {"plant": 0.0})
    error = failure(system, 1e-3, r"t = 0\.69.*'relay\.y' chatters")
    assert error.partial.ts[-1] == pytest.approx(0.65)


def test_noise_is_named():
    rng = np.random.default_rng(0)

    def noisy(ts, x0, us, params):
        return (np.sin(ts) + rng.normal(0, 1e-2, len(ts)))[:, None], None

    system = twt.connect({"m": twt.BlackBox(noisy, "linear", inputs=[], outputs=["y"])}, {})
    failure(system, 1e-4, r"'m\.y'.*noisy")


def test_a_refusal_that_the_solution_causes_is_raised_with_what_was_reached():
    def run(ts, x0, us, params):
        if (us > 1).any():
            raise twt.StepRejected("Too high.")
        return us, None

    system = twt.connect({"m": twt.BlackBox(run, "linear", **PORTS)}, {"m.u": lambda t: t / 1.02})
    with pytest.raises(twt.StepRejected, match="Too high") as raised:
        twt.solve(system, GRID, tolerance=1e-3)
    assert raised.value.partial.ts[-1] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "relative error"),
        ({"tolerance": math.nan}, "relative error"),
        ({"tolerance": 1e-3, "window": 5}, "Leave out `window`"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        twt.solve(masses(), GRID, **options)


def test_it_does_not_run_under_jit():
    with pytest.raises(TypeError, match="Leave `tolerance` out"):
        jax.jit(lambda: twt.solve(twt.systems.van_der_pol(), GRID, tolerance=1e-3).ys)()


def test_a_fixed_grid_has_work_and_no_error():
    solution = twt.solve(driven(1.0, step=0.01), GRID)
    assert solution.error is None
    assert solution.work == {"plant": {"runs": 4, "steps": 200}}


@pytest.mark.slow
def test_the_house():
    meets(rates.house(), twt.Grid(rates.DAY, 288), rates.house_exactly, 1e-3)


@pytest.mark.slow
def test_three_rates():
    work = meets(rates.drive(), twt.Grid(20.0, 200), rates.drive_exactly, 1e-3).work
    print(work)
    assert all(work[name]["steps"] <= 5 * 20 / step for name, step in rates.STEPS.items())


@pytest.mark.slow
def test_a_hundred_drawn_systems():
    trials = [tolerances.trial(seed) for seed in range(1000, 1100)]
    shares = np.array([each.error / each.tolerance for each in trials])
    print(f"{(shares <= 1).sum()} within the tolerance, at most {shares.max():.2f} of it")
    assert (shares <= 1).sum() >= 95
    assert all(
        share <= 2 or not t.solution.successful for share, t in zip(shares, trials, strict=True)
    )


@pytest.mark.parametrize(("has_solvers", "passes"), [(False, 4), (True, 8)])
def test_a_solver_inside_an_fmu_gets_longer_to_show_progress(has_solvers, passes):
    convergence, stalled = Convergence(2, 1e-3, {("m", 0)}, has_solvers), []
    for _ in range(passes):
        convergence.add({("m", 0): 0.01}, 2.0)
        stalled.append(convergence.has_stalled)
    assert stalled == [False] * (passes - 1) + [True]
