"""Reading the results that asv stored in benchmarks/results."""

import itertools
import json
import math
from pathlib import Path
from typing import NamedTuple

RESULTS = Path(__file__).parents[1] / "results"


class Cell(NamedTuple):
    """One benchmark at one choice of its parameters, which are written as asv writes them."""

    name: str
    version: str
    params: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.params)})"


class Stored(NamedTuple):
    value: float
    commit: str
    compiler: str


def describe_compiler(jax_version: str, architecture: str) -> str:
    return f"JAX {jax_version} on {architecture}"


def newest(folder: Path = RESULTS) -> dict[Cell, Stored]:
    """Each cell's value at the newest commit that has one."""
    found = []
    for path in folder.glob("*/*-*.json"):
        file = json.loads(path.read_bytes())
        compiler = describe_compiler(file["params"]["jax"], file["params"]["arch"])
        for name, row in file["results"].items():
            # asv leaves out the empty columns at the end of a row.
            columns = dict(zip(file["result_columns"], row, strict=False))
            cells = itertools.product(*columns["params"])
            for params, value in zip(cells, columns["result"] or [], strict=False):
                if value is not None and not math.isnan(value):  # failed, or skipped
                    cell = Cell(name=name, version=columns["version"], params=params)
                    stored = Stored(value=value, commit=file["commit_hash"][:7], compiler=compiler)
                    found.append(((file["date"], columns["started_at"]), cell, stored))
    return {cell: stored for _, cell, stored in sorted(found)}
