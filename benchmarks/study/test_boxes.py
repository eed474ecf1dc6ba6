"""Black boxes: against loops over FMPy, twt's own share of the time, workers, memory."""

import concurrent.futures
import contextlib
import math
import multiprocessing
import shutil
import time
import tracemalloc

import fmpy
import fmus
import numpy as np
import pytest
import simulators

import twt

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


def relaxation(files, wires, params, steps):
    system = twt.connect({k: twt.fmi.FMU(path) for k, path in files.items()}, wires, params=params)
    return twt.solve(system, twt.Grid(1.0, steps), save_every=steps // SAMPLES)


@contextlib.contextmanager
def _instance(path, params):
    description, folder = fmpy.read_model_description(path), fmpy.extract(path)
    fmu = fmpy.instantiate_fmu(folder, description)
    references = {each.name: [each.valueReference] for each in description.modelVariables}
    fmu.setupExperiment(startTime=0.0)
    for name, value in params.items():
        fmu.setReal(references[name], [value])
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    yield fmu, references
    fmu.terminate()
    fmu.fmi2FreeInstance(fmu.component)  # unloading PythonFMU's library would crash
    shutil.rmtree(folder)


def loop(files, wires, params, steps, order):
    """Jacobi if `order` is None, and otherwise Gauss–Seidel with the modules in that order."""
    with contextlib.ExitStack() as stack:
        opened = {k: stack.enter_context(_instance(v, params.get(k, {}))) for k, v in files.items()}

        def port(name):
            fmu, references = opened[name.partition(".")[0]]
            return fmu, references[name.partition(".")[2]]

        links = {
            target.partition(".")[0]: (*port(target), *port(wires[target])) for target in wires
        }
        links, h = [links[name] for name in order or links], 1 / steps
        found = {source: [] for source in wires.values()}
        for n in range(steps + 1):
            if n % (steps // SAMPLES) == 0:
                for name, values in found.items():
                    values += port(name)[0].getReal(port(name)[1])
            held = order or [source.getReal(output) for _, _, source, output in links]
            for k, (fmu, input_, source, output) in enumerate(links):
                fmu.setReal(input_, source.getReal(output) if order else held[k])
                fmu.doStep(n * h, h)
    return found


def _time_to_target(run, order, wires, exact):
    """The seconds of the first run whose error, on the wired outputs, is within the target."""
    expected, steps = exact(np.linspace(0, 1, SAMPLES + 1)), 500
    while True:
        start = time.perf_counter()
        found = run(steps)
        seconds = time.perf_counter() - start
        error = max(
            np.linalg.norm(found[name] - expected[name]) / np.linalg.norm(expected[name])
            for name in wires.values()
        )
        if error <= TARGET:
            return seconds, steps
        steps = SAMPLES * math.ceil(1.01 * steps * (error / TARGET) ** (1 / order) / SAMPLES)


@pytest.mark.parametrize("problem", [two_masses, quarter_car])
def test_against_a_loop(problem, benchmark):
    *system, exact = problem()
    names, wires = list(system[0]), system[1]
    loops = {"Jacobi": None, "Gauss-Seidel": names, "reversed": names[::-1]}
    theirs = {
        name: _time_to_target(lambda n, order=order: loop(*system, n, order), 1, wires, exact)
        for name, order in loops.items()
    }
    _, steps = _time_to_target(lambda n: relaxation(*system, n), 2, wires, exact)
    benchmark.pedantic(relaxation, (*system, steps), rounds=5)
    benchmark.extra_info |= {"steps": steps} | {f"{k} steps": n for k, (_, n) in theirs.items()}
    benchmark.extra_info["times faster"] = min(theirs.values())[0] / benchmark.stats["median"]


def _ring(run, modules, wired, params=None):
    box = twt.BlackBox(run, "linear", inputs=["u"], outputs=["y"])
    x0 = np.linspace(1, 2, modules).tolist()
    if not wired:
        return twt.System(box, x0, params, twt.Diffusive(2.0))
    names = [f"m{n}" for n in range(modules)]
    wires = {f"{name}.u": twt.Wire(f"{names[n - 1]}.y", -2.0) for n, name in enumerate(names)}
    return twt.connect(dict.fromkeys(names, box), wires, dict(zip(names, x0, strict=True)))


@pytest.mark.parametrize("wired", [True, False], ids=["connect", "Diffusive"])
@pytest.mark.parametrize("modules", [2, 10, 100, 1000])
def test_own_share(modules, wired, benchmark):
    inside = []

    def run(*arguments):
        start = time.perf_counter()
        answer = simulators.lag(*arguments)
        while time.perf_counter() - start < 1e-3:
            pass
        inside.append(time.perf_counter() - start)
        return answer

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
