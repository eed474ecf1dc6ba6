"""The paper's Figure 1, and plots of what its tables do not show."""

import io
from collections.abc import Callable

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator

from .claims.convergence import boundary
from .experiments.measures import Data
from .published import PAPER
from .records import by, column, mean, median, share, where

_BOUNDARIES = {
    "predicted": ("predicted from the isolated operator", "o-", "#d55e00"),
    "coupled": ("ρ = 1 in the coupled Jacobian", "s--", "#cc79a7"),
    "observed": ("observed for Picard", "^-", "black"),
}


def _heat_map(figure: Figure, data: Data) -> None:
    """Figure 1, with the boundaries in a panel of their own so that no line hides a number."""
    lines = [list(by(line, "coupling").values()) for line in by(data["cells"], "mu").values()]
    mus, couplings = (list(by(data["cells"], key)) for key in ("mu", "coupling"))
    errors = np.array([[mean(cell, "error") for cell in line] for line in lines])
    figure.set_size_inches(10, 4.6)
    heat, curves = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    scale = LogNorm(1, 30, clip=True)
    image = heat.imshow(100 * errors, norm=scale, cmap="YlGnBu", origin="lower", aspect="auto")
    figure.colorbar(
        image,
        ax=heat,
        label="error against RK4, %",
        format="%g",
        ticks=[1, 3, 10, 30],
        extend="max",
    )
    for (row, place), error in np.ndenumerate(errors):
        cell = lines[row][place]
        text = f"{100 * error:.1f}%".replace("nan%", "–") + f"\n{share(cell)} solved" * (
            not column(cell, "converged").all()
        )
        colour = "white" if error > 0.07 else "black"
        heat.text(place, row - 0.08, text, ha="center", va="top", color=colour, size="small")
    heat.set_xticks(range(len(couplings)), [f"{k:g}" for k in couplings])
    heat.set_yticks(range(len(mus)), [f"{mu:g}" for mu in mus])
    heat.set(xlabel="coupling", ylabel="μ", title="Newton's error, and the predicted boundary")

    rows = by(data["boundaries"], "mu").values()
    for key, (label, style, colour) in _BOUNDARIES.items():
        critical = [boundary(line, key) for line in rows]
        curves.plot(critical, range(len(mus)), style, color=colour, label=label)
    theirs = [median(where(PAPER["contraction"]["rows"], mu=mu), "predicted") for mu in mus]
    curves.plot(theirs, range(len(mus)), ":", color="0.4", label="the paper's prediction")
    curves.axvline(couplings[-1], color="0.8", zorder=0, label="strongest coupling tried")
    curves.set(xlabel="critical coupling", title="Picard's boundary", xlim=(0, None))
    # A tick in each row, above its numbers. One at the right edge lies beyond the map.
    edges = [*couplings, 1.5 * couplings[-1] - 0.5 * couplings[-2]]
    places = [*range(len(couplings)), len(couplings) - 0.5]
    ticks = np.interp([boundary(line, "predicted") for line in rows], edges, places)
    halo = [withStroke(linewidth=5, foreground="white")]
    above = np.arange(len(mus))
    heat.vlines(ticks, above, above + 0.45, "#d55e00", linewidth=3, path_effects=halo)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)


def _power_iteration(figure: Figure, data: Data) -> None:
    axes, counts = figure.subplots(), column(data["power"], "iterations")
    axes.loglog(
        counts, column(data["power"], "rho"), "o-", label="estimate on samples, where ρ is 0"
    )
    axes.axhline(PAPER["contraction"]["exact_rho"], color="0.4", ls=":", label="the paper's value")
    axes.set_xticks(counts, [f"{count:g}" for count in counts])
    axes.set(xlabel="power iterations", ylabel="ρ of the exact operator")
    axes.legend(frameon=False, loc="lower left")


def _depth(figure: Figure, data: Data) -> None:
    figure.set_size_inches(8, 3.8)
    titles = {"refined": "A finer grid, T = 30", "lengthened": "A longer horizon, Δt = 0.02"}
    for axes, series in zip(figure.subplots(1, 2, sharey=True), titles, strict=True):
        for solver, records in by(data[series], "solver").items():
            sizes = by(records, "steps")
            for key in ("iterations", "sweeps")[: 1 + (solver == "Newton")]:
                counts = [median(each, key) for each in sizes.values()]
                label = f"{solver} {key}" if series == "refined" else None
                axes.loglog(list(sizes), counts, "o-", label=label)
            axes.set_xticks(list(sizes), list(map(str, sizes)))
        axes.set(xlabel="steps", title=titles[series])
    figure.supylabel("median count", size="medium")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)


def _memory(figure: Figure, data: Data) -> None:
    axes = figure.subplots()
    for index, (modules, records) in enumerate(by(data["memory"], "modules").items()):
        for adjoint, line in by(records, "adjoint").items():
            style, label = "o-" if adjoint == "implicit" else "s--", f"{adjoint}, {modules} modules"
            megabytes = column(line, "bytes") / 1e6
            axes.loglog(column(line, "depth"), megabytes, style, color=f"C{index}", label=label)
    depths = list(by(data["memory"], "depth"))
    axes.set_xticks(depths, list(map(str, depths)))
    axes.set(xlabel="solver depth", ylabel="memory of one gradient, MB")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)


# For each experiment, its figures by file name.
FIGURES: dict[str, dict[str, Callable[[Figure, Data], None]]] = {
    "depth": {"depth.png": _depth},
    "contraction": {"contraction.png": _heat_map, "power-iteration.png": _power_iteration},
    "gradients": {"gradient-memory.png": _memory},
}


def render(draw: Callable[[Figure, Data], None], data: Data) -> bytes:
    figure, image = Figure(figsize=(5.5, 3.8), layout="constrained"), io.BytesIO()
    draw(figure, data)
    for axes in figure.axes:
        if axes.get_yscale() == "log" and axes.get_label() != "<colorbar>":
            axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return image.getvalue()
