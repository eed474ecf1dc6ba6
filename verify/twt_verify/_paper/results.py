"""The directory that `twt reproduce` fills: results.json, the figures and index.html."""

import json
import math
import time
from pathlib import Path
from typing import Any

from twt.internal import write_atomically

from .._render.environment import environment
from .._render.html import render
from .._render.json import json_types
from . import TITLES, experiments, figures
from .claims import judge
from .published import PAPER
from .tables import TABLES

FORMAT = 1
FILES = ("results.json", "index.html", *(n for each in figures.FIGURES.values() for n in each))

Entries = dict[str, dict[str, Any]]


def measure(name: str, quick: bool) -> dict[str, Any]:
    """Run one experiment, and judge its claims on the data as they will be stored."""
    experiment, start = experiments.load(name), time.monotonic()
    data = json_types(experiment.run(experiment.QUICK if quick else experiment.FULL))
    return {
        "quick": quick,
        "seconds": round(time.monotonic() - start, 1),
        "environment": environment(),  # its own, since a directory can gather several runs
        "claims": [claim._asdict() for claim in judge(name, _with_nans(data))],
        "data": data,
    }


def read(folder: Path) -> Entries:
    """The experiments that `folder` already holds."""
    path = folder / "results.json"
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError(f"it has format {stored['format']!r}, and this version reads {FORMAT}")
        entries = {**stored["experiments"]}
        _page(entries)  # so that damage shows before the long work
    except (ArithmeticError, AttributeError, LookupError, OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot add to {path} ({type(error).__name__}: {error}). Choose another --out."
        ) from error
    return entries


def write(folder: Path, entries: Entries) -> None:
    stored = {"format": FORMAT, "environment": environment(), "experiments": entries}
    write_atomically(folder / "results.json", json.dumps(stored, allow_nan=False).encode() + b"\n")
    for name, entry in entries.items():
        for file, draw in figures.FIGURES.get(name, {}).items():
            write_atomically(folder / file, figures.render(draw, _with_nans(entry["data"])))
    write_atomically(folder / "index.html", _page(entries).encode())


def sections(entries: Entries) -> list[dict[str, Any]]:
    """The entries in the paper's order, with their titles, tables and figures."""
    return [
        {key: entries[name][key] for key in ("quick", "seconds", "environment", "claims")}
        | {"name": name, "title": title, "figures": list(figures.FIGURES.get(name, {}))}
        | {"tables": list(TABLES[name](_with_nans(entries[name]["data"])))}
        for name, title in TITLES.items()
        if name in entries
    ]


def _page(entries: Entries) -> str:
    return render("paper.html", sections=sections(entries), credit=PAPER["credit"])


def _with_nans(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nans(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_nans(item) for item in value]
    return math.nan if value is None else value
