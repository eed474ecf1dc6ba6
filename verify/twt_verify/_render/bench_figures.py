"""The plots of `twt bench`."""

import math
from collections.abc import Iterator, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._evidence.cost.boundary import observed_boundary
from .._figures import Row
from . import words
from .figures import as_svg

_MARKERS = "os^Dv<>"
_LEAST_ERROR = 1e-16  # so that an error of zero has a place on the axis
_LONGEST_NAME = 40


def _error_against_time(axes: Axes, rows: Sequence[Row]) -> None:
    # Cases that differ only after a slash, as in the leaderboard, share a colour.
    families: dict[str, int] = {}
    for row in rows:
        family = row.name.rpartition("/")[0] or row.name
        families[family] = families.get(family, -1) + 1
        style = f"C{list(families).index(family) % 10}{_MARKERS[families[family] % len(_MARKERS)]}"
        point = row.figures["time"], max(row.figures["error"], _LEAST_ERROR)
        axes.loglog(*point, style, label=f" {words.name(row.name):.{_LONGEST_NAME}}")
    axes.set(xlabel="time of one solve, in seconds", ylabel="relative error")


def _boundaries(axes: Axes, rows: Sequence[Row]) -> None:
    marks = {False: ("C3x", "Picard fails"), True: ("C0.", "Picard converges")}
    for outcome, (style, label) in marks.items():
        tried = [
            (f, n) for n, row in enumerate(rows) for f, o in row.trials.items() if o == outcome
        ]
        axes.semilogx([f for f, _ in tried], [n for _, n in tried], style, label=label)
    predicted = [row.figures["boundary"] for row in rows]
    axes.semilogx(predicted, range(len(rows)), "k|", markersize=18, label="predicted boundary")
    axes.set_yticks(range(len(rows)), [_label(row) for row in rows], parse_math=False)
    axes.set(xlabel="factor on the coupling", ylim=(len(rows) - 0.5, -0.5))


def _label(row: Row) -> str:
    found = observed_boundary(row.trials)
    observed = "no change found" if found is None else f"observed {found:.3g}"
    predicted = f"{row.figures['boundary']:.3g}".replace("inf", "none")
    return f"{words.name(row.name):.{_LONGEST_NAME}}\npredicted {predicted}, {observed}"


def plots(rows: Sequence[Row]) -> Iterator[tuple[str, bytes]]:
    """The title and the SVG of each plot for which there are figures."""
    timed = [
        r for r in rows if "time" in r.figures and math.isfinite(r.figures.get("error", math.inf))
    ]
    searched = list({id(row.trials): row for row in reversed(rows) if row.trials}.values())[::-1]
    for title, draw, shown, row_height in [
        ("Error against cost", _error_against_time, timed, 0.2),
        ("The predicted boundary against the observed one", _boundaries, searched, 0.45),
    ]:
        if shown:
            height = max(3.2 if shown is timed else 0, 1 + row_height * len(shown))
            figure = Figure(figsize=(9, height), layout="constrained")
            draw(figure.subplots(), shown)
            yield title, as_svg(figure, loc="outside right upper")
