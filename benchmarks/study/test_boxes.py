"""Black boxes: against loops over FMPy, twt's own share of the time, workers, memory."""

import concurrent.futures
import contextlib
import functools
import math
import multiprocessing
import time
import tracemalloc

import c_fmus
import fmus
import numpy as np
import pytest
import simulators

import twt
from benchmarks.study.fmu_loop import gauss_seidel, loaded
from benchmarks.study.libcosim import Jacobi
from benchmarks.study.turns import seconds_in_turn

TARGET, SAMPLES = 1e-4, 50


def two_masses():
    files, wires = (
        dict.fromkeys("ab", fmus.mass()),
        {"a.other": "b.position", "b.other": "a.position"},
    )

    def exact(ts):
        return dict(zip(("a.position", "b.position"), fmus.two_masses_exactly(ts).T, strict=True))

    return files, wires, {"a": {"initial_position": 1.0}}, exact


def quarter_car():
    files = {"chassis": fmus.chassis(), "wheel": fmus.wheel()}
    return files, fmus.QUARTER_CAR_WIRES, {}, fmus.quarter_car_exactly


def two_masses_in_c():
    def exact(ts):
        return dict(zip(("a.y", "b.y"), fmus.two_masses_exactly(ts).T, strict=True))

    files = dict.fromkeys("ab", c_fmus.mass())
    return files, {"a.u": "b.y", "b.u": "a.y"}, {"a": {"first": 1.0}}, exact


# The same schemes as in `fmus.chassis` and `fmus.wheel`.
_CHASSIS = "speed += h * force / 400"
_WHEEL = """for (int count = ceil(h / 1.001e-3), n = 0; n < count; n++) {
    double dt = h / count, x = 0, v = 0, s = 0, dx = 0, dv = 0, ds = 0;
    for (int k = 0; k < 4; k++) {
        double ahead = k == 0 ? 0 : k == 3 ? dt : dt / 2, weight = k % 3 ? dt / 3 : dt / 6;
        double at = position + ahead * dx, pulled = stretch + ahead * ds;
        dx = speed + ahead * dv, ds = dx - body_speed;
        dv = (150e3 * (0.1 - at) - 15e3 * pulled - 1e3 * ds) / 40;
        x += weight * dx, v += weight * dv, s += weight * ds;
    }
    position += x, speed += v, stretch += s;
}"""


def quarter_car_in_c():
    chassis = c_fmus.build(_CHASSIS, inputs={"force": 0.0}, outputs={"speed": 0.0})
    wheel = c_fmus.build(
        _WHEEL,
        inputs={"body_speed": 0.0},
        outputs={"force": 0.0},
        hidden=dict.fromkeys(("position", "speed", "stretch"), 0.0),
        output="force = 15e3 * stretch + 1e3 * (speed - body_speed)",
        feedthrough=True,
    )
    files = {"chassis": chassis, "wheel": wheel}
    return files, fmus.QUARTER_CAR_WIRES, {}, fmus.quarter_car_exactly


PROBLEMS = [two_masses, quarter_car] + [
    pytest.param(each, marks=c_fmus.needs_a_compiler)
    for each in (two_masses_in_c, quarter_car_in_c)
]


def _error(found, wires, exact):
    """The worst of the wired outputs."""
    expected = exact(np.linspace(0, 1, SAMPLES + 1))
    return max(
        np.linalg.norm(found[name] - expected[name]) / np.linalg.norm(expected[name])
        for name in wires.values()
    )


def _fewest_steps(run, order, wires, exact, target=TARGET):
    """The steps that just reach the target, from above or below, and the error there."""
    errors, steps = {}, 100 if order == 4 else 500
    while steps not in errors:
        errors[steps] = _error(run(steps), wires, exact)
        wanted = 1.005 * steps * (errors[steps] / target) ** (1 / order)
        steps = SAMPLES * math.ceil(wanted / SAMPLES)
    while not min(errors.values()) <= target:
        errors[steps] = _error(run(steps := max(errors) + SAMPLES), wires, exact)
    return min((steps, error) for steps, error in errors.items() if error <= target)


def _both_ways(units):
    return units, dict(reversed(units.items()))


@pytest.mark.quick
@pytest.mark.parametrize("problem", PROBLEMS[2:])
@pytest.mark.parametrize("order", [1, 2])
def test_the_loop_has_its_order(problem, order):
    """A slip in the baseline would flatter twt."""
    files, wires, params, exact = problem()
    with loaded(files, wires, params) as units:
        for ordered in _both_ways(units):
            coarse, fine = (
                _error(gauss_seidel(ordered, order, steps, SAMPLES), wires, exact)
                for steps in (1000, 2000)
            )
            assert math.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_against_a_loop(problem, benchmark):
    """Neither side's time includes unpacking the FMUs. Both include making their instances."""
    files, wires, params, exact = problem()
    system = twt.connect({k: twt.fmi.FMU(path) for k, path in files.items()}, wires, params=params)

    def relaxation(steps):
        return twt.solve(system, twt.Grid(1.0, steps), save_every=steps // SAMPLES, progress=False)

    with loaded(files, wires, params) as units:
        methods = {"twt": (2, [relaxation])}
        for name, order in (("second", 2), ("first", 1)):
            loops = (functools.partial(gauss_seidel, each, order) for each in _both_ways(units))
            methods[name] = order, [functools.partial(each, samples=SAMPLES) for each in loops]
        programs = {}
        for name, (order, runs) in methods.items():
            found = {run: _fewest_steps(run, order, wires, exact) for run in runs}
            best = min(found, key=found.get)
            steps, error = found[best]
            programs[name] = functools.partial(best, steps)
            benchmark.extra_info |= {f"{name} steps": steps, f"{name} error": error}
        seconds_in_turn(benchmark, programs, rounds=7)


@c_fmus.needs_a_compiler
@pytest.mark.parametrize("target", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("problem", [two_masses_in_c, quarter_car_in_c])
def test_time_to_error(problem, target, benchmark):
    """No time includes unpacking the FMUs. twt's includes probing them."""
    files, wires, params, exact = problem()
    modules = {name: twt.fmi.FMU(path, convention="cubic") for name, path in files.items()}
    system, options = twt.connect(modules, wires, params=params), {"progress": False}

    def cubic(steps):
        return twt.solve(system, twt.Grid(1.0, steps), save_every=steps // SAMPLES, **options)

    with loaded(files, wires, params) as units, contextlib.ExitStack() as unpacked:
        for fmu in modules.values():
            unpacked.enter_context(fmu._session())
        loops = [functools.partial(gauss_seidel, u, 2, samples=SAMPLES) for u in _both_ways(units)]
        found = {run: _fewest_steps(run, 2, wires, exact, target)[0] for run in loops}
        steps = {
            "cubic": _fewest_steps(cubic, 4, wires, exact, target)[0],
            "loop": min(found.values()),
        }
        programs = {
            "cubic": functools.partial(cubic, steps["cubic"]),
            "loop": functools.partial(min(found, key=found.get), steps["loop"]),
            "tolerance": lambda: twt.solve(system, twt.Grid(1.0, SAMPLES), tolerance=target),
        }
        assert _error(programs["tolerance"](), wires, exact) <= target
        seconds_in_turn(benchmark, programs, rounds=7)
    benchmark.extra_info |= {f"{name} steps": count for name, count in steps.items()}
    if target >= 1e-3:  # at first order, a lower one takes minutes
        jacobi = Jacobi(files, wires, params, SAMPLES)
        count = _fewest_steps(jacobi, 1, wires, exact, target)[0]
        jacobi(count)
        benchmark.extra_info |= {"libcosim steps": count, "libcosim seconds": jacobi.seconds}


def _ring(run, modules, wired, params=None):
    box = twt.BlackBox(run, "linear", inputs=["u"], outputs=["y"])
    x0 = np.linspace(1, 2, modules).tolist()
    if not wired:
        return twt.System(box, x0, params, twt.Diffusive(2.0))
    names = [f"m{n}" for n in range(modules)]
    wires = {f"{name}.u": twt.Wire(f"{names[n - 1]}.y", -2.0) for n, name in enumerate(names)}
    return twt.connect(dict.fromkeys(names, box), wires, dict(zip(names, x0, strict=True)))


def _one_millisecond(inside):
    def run(*arguments):
        start = time.perf_counter()
        answer = simulators.lag(*arguments)
        while time.perf_counter() - start < 1e-3:
            pass
        inside.append(time.perf_counter() - start)
        return answer

    return run


@pytest.mark.parametrize("wired", [True, False], ids=["connect", "Diffusive"])
@pytest.mark.parametrize("modules", [2, 10, 100, 1000])
def test_own_share(modules, wired, benchmark):
    run = _one_millisecond(inside := [])
    steps = max(20, 2000 // modules)
    benchmark.pedantic(twt.solve, (_ring(run, modules, wired), twt.Grid(steps / 20, steps)))
    benchmark.extra_info["own share"] = 1 - sum(inside) / benchmark.stats["total"]


def test_two_workers(benchmark):
    system, grid = _ring(simulators.slow_lag, 4, False, 0.05), twt.Grid(1.5, 30)
    start = time.perf_counter()
    twt.solve(system, grid)
    serial = time.perf_counter() - start
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        options = {"executor": pool}
        benchmark.pedantic(twt.solve, (system, grid), options, rounds=3, warmup_rounds=1)
    benchmark.extra_info["times faster"] = serial / benchmark.stats["median"]


@pytest.mark.parametrize("modules", [2, 10])
def test_own_share_with_a_tolerance(modules, benchmark):
    inside = []
    system = _ring(_one_millisecond(inside), modules, True)
    benchmark.pedantic(twt.solve, (system, twt.Grid(10.0, 200)), {"tolerance": 1e-3})
    benchmark.extra_info["own share"] = 1 - sum(inside) / benchmark.stats["total"]


@c_fmus.needs_a_compiler
@pytest.mark.parametrize("horizon", [2, 20])
def test_memory_with_a_tolerance(horizon, benchmark):
    system, grid = c_fmus.two_masses(c_fmus.mass()), twt.Grid(1.015 * horizon, 20)
    tracemalloc.start()
    benchmark.pedantic(twt.solve, (system, grid), {"tolerance": 1e-3})
    benchmark.extra_info["kB"] = tracemalloc.get_traced_memory()[1] / 1e3
    tracemalloc.stop()


@pytest.mark.parametrize("steps", [500, 5000])
def test_memory(steps, benchmark):
    files, wires, params, _ = two_masses()
    system = twt.connect({k: twt.fmi.FMU(path) for k, path in files.items()}, wires, params=params)
    tracemalloc.start()
    solution = benchmark.pedantic(twt.solve, (system, twt.Grid(steps / 200, steps)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    output = solution.ts.nbytes + sum(ys.nbytes for ys in solution.ys.values())
    benchmark.extra_info["kB beside the output"] = (peak - output) / 1e3
