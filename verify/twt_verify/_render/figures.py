"""Plots of the data that findings carry."""

import io
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from twt.internal import printable

from .summary import ReportLike

Data = Mapping[str, Any]


def _trajectories(axes: Axes, data: Data) -> None:
    shown = data["trajectories"]
    for key, solved in shown["solved"].items():
        modules = shown.get("modules", range(len(solved)))
        for module, ours, right in zip(modules, solved, shown["reference"][key], strict=True):
            label = f"module {printable(key):.20} {module}".replace("  ", " ")
            axes.plot(shown["ts"], ours, linewidth=2, label=label)
            axes.plot(shown["ts"], right, "k:", linewidth=1)
    axes.plot([], [], "k:", linewidth=1, label=shown.get("label", "reference"))
    axes.set_xlabel("t")
    # Stored reports of the first version hold each type's first output, without a name.
    axes.set_ylabel(f"{printable(shown.get('output', 'first output')):.40}", parse_math=False)


def _history(axes: Axes, data: Data) -> None:
    for row in data["history"]:
        axes.semilogy(np.clip(row, 1e-17, None), ".-", color="C0", alpha=0.5)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="iteration, in a sample of the windows", ylabel="residual")


def _budget(axes: Axes, data: Data) -> None:
    names, shares = list(data["budget"]), np.nan_to_num(list(data["budget"].values()))
    floor = np.min(shares[shares > 0], initial=1e-3) / 10
    bars = axes.barh(
        names,
        np.maximum(shares, floor),
        color=["C0" if n != "feedforward" else "0.7" for n in names],
    )
    axes.bar_label(bars, [f"{share:.2g}" for share in data["budget"].values()], padding=3)
    span = max(shares.max(), 1) / floor
    axes.set(xscale="log", xlim=(floor, floor * span**1.25), xlabel="relative error")
    axes.invert_yaxis()


def _power_law(axes: Axes, steps: Any, errors: Any, power: float) -> None:
    axes.loglog(steps, errors, "o-", label="measured")
    axes.loglog(
        steps, errors[0] * (np.asarray(steps) / steps[0]) ** power, "k:", label=f"slope {power:g}"
    )
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.set_xticks(steps, [f"{step:.1e}" for step in steps])


def _order(axes: Axes, data: Data) -> None:
    _power_law(axes, data["steps"], data["errors"], data["declared"])
    axes.set(
        xlabel="step",
        ylabel="change on halving it" if "halving" in data else "error against diffrax",
    )


def _taylor(axes: Axes, data: Data) -> None:
    _power_law(axes, data["steps"], data["remainders"], 2)
    axes.set(xlabel="relative change of x0, parameters and coupling", ylabel="Taylor remainder")


def _spectrum(axes: Axes, data: Data) -> None:
    axes.axhline(1, color="k", linestyle=":", label="Picard's boundary")
    axes.semilogy(data["starts"], data["gain"], "s", label="gain")
    axes.semilogy(data["starts"], data["rho"], "o", label="ρ" if any(data["rho"]) else "ρ = 0")
    axes.set(xlabel="start of the window", ylabel="modulus")


_PLOTS: list[tuple[str, str, str, Callable[[Axes, Data], None]]] = [
    ("error_budget", "trajectories", "Trajectories against the reference", _trajectories),
    ("baseline", "trajectories", "Trajectories against the baseline", _trajectories),
    ("converges", "history", "Residual history", _history),
    ("error_budget", "budget", "Error budget", _budget),
    ("order", "errors", "Order of convergence", _order),
    ("taylor_remainder", "remainders", "Taylor remainder", _taylor),
    ("margin", "rho", "Spectrum", _spectrum),
]


def plots(report: ReportLike) -> Iterator[tuple[str, bytes]]:
    """The title and the SVG of each plot for which the report has data."""
    data = {each.name: each.data for each in report.findings if each.status != "skip"}
    for name, needed, title, draw in _PLOTS:
        if needed not in data.get(name, ()):
            continue
        figure = Figure(figsize=(4.6, 3.1), layout="constrained")
        axes = figure.subplots()
        with np.errstate(all="ignore"):
            draw(axes, data[name])
        yield title, as_svg(figure, loc="outside upper center", ncols=3)


def as_svg(figure: Figure, **legend: Any) -> bytes:
    (axes,) = figure.axes
    if axes.get_legend_handles_labels()[0]:
        for text in figure.legend(frameon=False, fontsize="small", **legend).get_texts():
            text.set_parse_math(False)  # a user's name is no formula
    axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(
        image, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
    )
    return image.getvalue()
