"""The tables of performance.md, from the stored results of `nox -s peers`."""

import itertools
import json
from pathlib import Path

from markdown_table import table

Run = dict[str, dict[str, float]]

_MAIN = "0.10.1"  # the version of JAX for the tables that show only one
_CELLS = list(itertools.product(("solve", "gradient"), (20, 1000)))
_FMUS = {"C": "_in_c", "PythonFMU": ""}


def blocks(folder: Path) -> dict[str, str]:
    paths = sorted(folder.glob("peers-*.json"))
    runs = {path.stem.removeprefix("peers-"): json.loads(path.read_bytes()) for path in paths}
    across = {"diffrax": _diffrax(runs), "verify": _verify(runs)}
    alone = (_surrogate, _newton, _scale, _window, _loops, _holds, _overhead, _delays)
    rows = across | {each.__name__[1:]: each(runs[_MAIN]) for each in alone}
    return {name: table(each) for name, each in rows.items()}


def _part(result: dict[str, float], program: object) -> dict[str, float]:
    """The figures of one of the programs that were timed in turn."""
    prefix = f"{program} "
    return {key.removeprefix(prefix): x for key, x in result.items() if key.startswith(prefix)}


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def _time(result: dict[str, float]) -> str:
    seconds = result["seconds"]
    return f"{_rounded(seconds)} s" if seconds >= 1 else f"{_rounded(1e3 * seconds)} ms"


def _cost(result: dict[str, float]) -> str:
    return f"{_time(result)}, {_rounded(result['MB'])} MB"


def _work(result: dict[str, float]) -> str:
    return f"{_time(result)}, {_rounded(result['steps'])} steps"


def _ratio(result: dict[str, float], other: dict[str, float]) -> str:
    return _rounded(result["seconds"] / other["seconds"])


def _diffrax(runs: dict[str, Run]) -> list[dict[str, str]]:
    rows = []
    for (version, run), (task, modules) in itertools.product(runs.items(), _CELLS):
        timed = run[f"monolithic diffrax[{modules}]"]
        ours = _part(timed, f"twt {task}")
        layouts = (_part(timed, f"{name} {task}") for name in ("pair", "stacked"))
        theirs = min(layouts, key=lambda result: result["seconds"])
        rows.append(
            {"JAX": version, "Task": task, "Modules": f"{modules:,}"}
            | {"Error": f"{ours['error']:.0e}", "twt": _cost(ours), "Tsit5": _cost(theirs)}
            | {"Times Tsit5": _ratio(ours, theirs)}
        )
    return rows


def _surrogate(run: Run) -> list[dict[str, str]]:
    rows = []
    for task, modules in _CELLS:
        timed = run[f"monolithic surrogate[{modules}]"]
        learned, exact = (_part(timed, f"{name} {task}") for name in ("learned", "exact"))
        rows.append(
            {"Task": task, "Modules": f"{modules:,}", "Error": f"{learned['error']:.0e}"}
            | {"Surrogate": _cost(learned), "Times RK4": _ratio(learned, exact)}
        )
    return rows


def _newton(run: Run) -> list[dict[str, str]]:
    peers = {
        "optimistix Newton, at lineax's default restart": "optimistix[default restart-",
        "the same, at a restart of 5": "optimistix[restart 5-",
        "SciPy `newton_krylov`, with its default LGMRES": "scipy[default lgmres-",
        "the same, with GMRES": "scipy[gmres-",
    }
    ours = {k: run[f"newton twt[{k}]"] for k in (0.25, 1.0)}
    return [{"Solver": "`twt.Newton`"} | {f"Coupling {k:g}": _time(ours[k]) for k in ours}] + [
        {"Solver": name}
        | {f"Coupling {k:g}": _ratio(run[f"newton {key}{k}]"], ours[k]) + "×" for k in ours}
        for name, key in peers.items()
    ]


def _scale(run: Run) -> list[dict[str, str]]:
    kinds = list(itertools.product(("exact", "learned"), ("diffusive", "sparse")))
    names = {"exact": "RK4", "learned": "Surrogate"}
    return [
        {"Modules": f"{modules:,}"}
        | {
            f"{names[a]}, {b}": _cost(_part(run[f"scale modules[{a}-{b}]"], modules))
            for a, b in kinds
        }
        for modules in (10_000, 100_000)
    ]


def _window(run: Run) -> list[dict[str, str]]:
    return [
        {"Steps in a window": f"{modules:,} modules"}
        | {
            f"{n:,}": _ratio(*(_part(run[f"scale window[{modules}]"], each) for each in (n, 10)))
            for n in (5, 10, 15, 25, 50, 150, 1500)
        }
        for modules in (20, 1000)
    ]


def _loops(run: Run) -> list[dict[str, str]]:
    def ratio(name: str) -> str:
        timed = run[f"boxes against_a_loop[{name}]"]
        return _ratio(_part(timed, "twt"), _part(timed, "second"))

    return [
        {"FMUs": made}
        | {name.replace("_", " "): ratio(name + suffix) for name in ("two_masses", "quarter_car")}
        for made, suffix in _FMUS.items()
    ]


def _holds(run: Run) -> list[dict[str, str]]:
    rows = []
    for name, error in itertools.product(("two_masses", "quarter_car"), (1e-3, 1e-4, 1e-6)):
        timed = run[f"boxes time_to_error[{name}_in_c-{error}]"]
        ours, loop, master = (_part(timed, each) for each in ("cubic", "loop", "libcosim"))
        rows.append(
            {"System": name.replace("_", " "), "Error": f"{error:.0e}", '`"cubic"`': _work(ours)}
            | {"Over the loop's time": _ratio(ours, loop)}
            | {"Over libcosim's": _ratio(ours, master) if master else "–"}
            | {"With `tolerance=`": _time(_part(timed, "tolerance"))}
        )
    return rows


def _delays(run: Run) -> list[dict[str, str]]:
    rows = []
    for target in (1e-3, 1e-4, 1e-5):
        timed = run[f"delays the_network[{target}]"]
        ours, theirs = _part(timed, "twt") | {"steps": timed["steps"]}, _part(timed, "jitcdde")
        rows.append(
            {"Error": f"{timed['error']:.0e}", "twt": _work(ours), "JiTCDDE": _time(theirs)}
            | {"Ratio": _ratio(ours, theirs), "twt's gradient": _time(_part(timed, "gradient"))}
        )
    return rows


def _overhead(run: Run) -> list[dict[str, str]]:
    shares = (run[f"boxes own_share[{n}-connect]"]["own share"] for n in (2, 10, 100, 1000))
    kept = (run[f"boxes memory[{n}]"]["kB beside the output"] for n in (500, 5000))
    adaptive = (run[f"boxes own_share_with_a_tolerance[{n}]"]["own share"] for n in (2, 10))
    peaks = (run[f"boxes memory_with_a_tolerance[{n}]"]["kB"] for n in (2, 20))
    results = {
        "twt's share of the time, with 2, 10, 100 and 1,000 wired boxes of 1 ms": ", ".join(
            f"{share:.0%}" for share in shares
        ),
        "The same with a tolerance, for 2 and 10": ", ".join(f"{share:.0%}" for share in adaptive),
        "Speed-up of four boxes of 50 ms on two processes": (
            _rounded(run["boxes two_workers"]["times faster"]) + "×"
        ),
        "Python memory beside the output, for two FMUs over 500 and 5,000 steps": ", ".join(
            f"{_rounded(size)} kB" for size in kept
        ),
        "The same with a tolerance, over 2 and 20 s": ", ".join(f"{_rounded(n)} kB" for n in peaks),
    }
    return [{"Measure": name, "Result": result} for name, result in results.items()]


def _verify(runs: dict[str, Run]) -> list[dict[str, str]]:
    cases = {
        "two pendulums, the first time": "first[RK4]",
        "the same again": "again[same]",
        "the same after changing a parameter": "again[changed]",
        "the same with `twt.Diffrax()`, the first time": "first[Diffrax]",
        "the four built-in cases, the first time": "first[None]",
    }
    return [
        {"Case": name} | {f"JAX {v}": _time(run[f"verify {key}"]) for v, run in runs.items()}
        for name, key in cases.items()
    ]
