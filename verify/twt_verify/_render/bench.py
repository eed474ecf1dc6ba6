"""The figures of `twt bench`: as a table, as JSON and as a page."""

import json
import math
import os
from collections.abc import Sequence

import jax
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .._figures import BYTES, COUNT, FIGURES, SECONDS, Row
from . import words
from .environment import environment
from .json import json_types

FORMAT = 1

# In a narrow terminal, these give way in turn.
_SPARE = "compile_time", "adjoint_products", "gradient_memory", "iterations", "boundary", "memory"
_UNITS = {
    BYTES: ((1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1, "B")),
    SECONDS: ((1, "s"), (1e-3, "ms"), (1e-6, "µs")),
}


def cell(row: Row, figure: str) -> str:
    value, unit = row.figures.get(figure), FIGURES[figure].unit
    if value is None:
        return ""
    if not math.isfinite(value):
        return "none" if figure == "boundary" else "failed"
    if unit in _UNITS:
        size, name = next((u for u in _UNITS[unit] if value >= 0.9995 * u[0]), _UNITS[unit][-1])
        return (
            f"{value / size:.3g} {name}" if value < 999.5 * size else f"{value / size:.0f} {name}"
        )
    if unit == COUNT:
        return f"{value:.0f}"
    return f"{value:.3g}" if value == 0 or 0.01 <= value < 999.5 else f"{value:.1e}"


def columns(rows: Sequence[Row]) -> list[str]:
    return [name for name in FIGURES if name == "error" or any(name in r.figures for r in rows)]


def notes(rows: Sequence[Row]) -> list[str]:
    """Each once, with the cases that it is about."""
    cases: dict[str, list[str]] = {}
    for row in rows:
        for note in row.notes:
            cases.setdefault(note, []).append(words.name(row.name))
    return [words.printable(f"{', '.join(names)}: {note}") for note, names in cases.items()]


def _table(rows: Sequence[Row], shown: Sequence[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.add_column("case")
    for name in shown:
        table.add_column(FIGURES[name].heading.replace(" ", "\n"), justify="right")
    for row in rows:
        table.add_row(Text(words.name(row.name)), *(Text(cell(row, name)) for name in shown))
    return table


def show(out: Console, rows: Sequence[Row]) -> None:
    """No cell is cut. A file or a pipe gets every column."""
    shown, hidden, room = columns(rows), [], out.width

    def width() -> int:
        return out.measure(_table(rows, shown), options=out.options.update_width(10**6)).maximum

    for name in _SPARE if out.is_terminal else ():
        if name in shown and width() > room:
            shown.remove(name)
            hidden.append(name)
    out.width = max(room, width())
    out.print(_table(rows, shown))
    out.width = room
    if hidden:
        out.print(Text(f"A wider terminal or --json also has {', '.join(hidden)}.", "dim"))
    for note in notes(rows):
        out.print(Text(note))


def _environment() -> dict[str, object]:
    return environment() | {"backend": jax.default_backend(), "cores": os.cpu_count()}


def to_json(rows: Sequence[Row]) -> str:
    cases = [{"name": row.name, "figures": row.figures} for row in rows]
    stored = {"format": FORMAT, "environment": _environment(), "cases": cases}
    return json.dumps(json_types(stored), allow_nan=False, indent=1) + "\n"


def page(rows: Sequence[Row]) -> str:
    from .bench_figures import plots  # which loads matplotlib
    from .html import render

    shown = columns(rows)
    return render(
        "bench.html",
        headings=[FIGURES[name].heading for name in shown],
        rows=[(row.name, [cell(row, name) for name in shown]) for row in rows],
        notes=notes(rows),
        figures=list(plots(rows)),
        environment=_environment(),
    )
