"""The figures that are measured, and how each is shown."""

import dataclasses
from typing import NamedTuple


class Figure(NamedTuple):
    heading: str
    unit: str


COUNT, ERROR, BYTES, SECONDS = "count", "relative error", "bytes", "seconds"

FIGURES = {
    "error": Figure("error", ERROR),
    "iterations": Figure("iter.", COUNT),
    "sweeps": Figure("sweeps", COUNT),
    "runs": Figure("runs", COUNT),
    "rho": Figure("ρ", "modulus"),
    "boundary": Figure("boundary", "factor"),
    "memory": Figure("memory", BYTES),
    "time": Figure("time", SECONDS),
    "compile_time": Figure("compile", SECONDS),
    "gradient_error": Figure("gradient error", ERROR),
    "adjoint_products": Figure("adjoint products", COUNT),
    "gradient_memory": Figure("gradient memory", BYTES),
    "gradient_time": Figure("gradient time", SECONDS),
}


@dataclasses.dataclass
class Row:
    """What was measured of one case."""

    name: str
    figures: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)  # on what failed or is missing
    trials: dict[float, bool] = dataclasses.field(default_factory=dict)  # of Picard, by coupling
