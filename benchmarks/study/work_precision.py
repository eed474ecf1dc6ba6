"""Time against error, for the default solve and for Tsit5.

python -m benchmarks.study.work_precision docs/figures/work-precision.png
"""

import sys
import timeit

import numpy as np
from matplotlib.figure import Figure

import twt
from benchmarks.measures import Compiled, compile_on, default_device, relative_error
from benchmarks.problems import GRID, OPERATORS, diffusive, reference, solve
from benchmarks.study.monolithic import LAYOUTS, tsit5

_SIZES = (20, 1000)
_STEPS = (375, 750, 1500, 3000, 6000)
_TOLERANCES = np.logspace(-5, -11, 7)


def _milliseconds(program: Compiled) -> float:
    return 1e3 * float(np.median(timeit.repeat(program, number=1, repeat=9)))


def _relaxed(system: twt.System, steps: int, operator: str) -> tuple[float, float]:
    """At most the paper's samples are kept. A coarser grid has fewer, which favours it a little."""
    grid, stride = twt.Grid(GRID.t1, steps), max(1, steps // GRID.steps)
    options = {"operator": OPERATORS[operator](), "save_every": stride}
    program = compile_on(default_device(), solve, system, grid, options)
    expected = reference(system, GRID)[:, :: max(1, GRID.steps // steps)]
    return relative_error(program().ys, expected), _milliseconds(program)


def _monolithic(system: twt.System) -> list[tuple[float, float]]:
    """In whichever layout is faster."""
    expected, curves = reference(system, GRID).T[0], []
    for layout in LAYOUTS:
        args = system, GRID.ts(), layout
        program = compile_on(default_device(), tsit5, *args, np.asarray(1e-6))
        runs = [program.given(*args, np.asarray(tolerance)) for tolerance in _TOLERANCES]
        curves.append([(relative_error(run(), expected), _milliseconds(run)) for run in runs])
    return min(curves, key=lambda curve: sum(time for _, time in curve))


def main(path: str) -> None:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    for axes, modules in zip(figure.subplots(1, len(_SIZES)), _SIZES, strict=True):
        system = diffusive(modules)
        curves = {
            "twt, RK4, 375 to 6,000 steps": [_relaxed(system, steps, "exact") for steps in _STEPS],
            "diffrax Tsit5": _monolithic(system),
            "twt, windowed surrogate": [_relaxed(system, GRID.steps, "learned")],
        }
        for label, points in curves.items():
            axes.loglog(*np.transpose(points), "o-", label=label if modules == _SIZES[0] else None)
        axes.set(xlabel="relative error", ylabel="time, ms", title=f"{modules:,} oscillators")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=120, metadata={"Software": None})


if __name__ == "__main__":
    main(*sys.argv[1:])
