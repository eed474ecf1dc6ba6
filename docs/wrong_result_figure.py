"""The README's faulty plant against the true one, with what `verify` says of it."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pages
from scipy.integrate import solve_ivp

import twt
import twt_verify


def draw(path: Path) -> None:
    names: dict[str, Any] = {}
    exec(pages.files(pages.README)["plant.py"], names)
    case = names["plant"]
    solution = twt.solve(case.system, case.grid, solver=twt.Anderson(rtol=1e-12))
    report = twt_verify.verify(case)

    def rates(t: float, x: np.ndarray) -> list[float]:
        return [x[1] - np.sqrt(x[0]), 2 * (1.5 - x[0])]

    true = solve_ivp(rates, (0, case.grid.t1), [1, 1], t_eval=solution.ts, rtol=1e-10, atol=1e-12)
    figure, axes = plt.subplots(figsize=(7, 2.9), layout="constrained")
    axes.plot(true.t, true.y[0], color="0.45", linestyle="--", label="true solution")
    label = f"converged solve: the modules agree to {solution.residual:.0e}"
    axes.plot(solution.ts, solution["tank.level"], color="C3", label=label)
    error = next(each.value for each in report.findings if each.name == "error_budget")
    title = f"twt verify: {report.verdict}, root cause: {report.causes[0]}. Error: {error:.0%}."
    axes.set(xlabel="time", ylabel="level of the tank", title=title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=130)
