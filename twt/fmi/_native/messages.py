"""What an instance is given, and what it answers."""

import contextlib
import math
import signal
from typing import Any, TypedDict

TIME_RTOL = 1e-9  # far above the round-off of a grid, and far below any step

# The type in the functions' names, the value references, the number of values, and the values:
# a list of encoded strings, or rows of C numbers as bytes. Outputs give the bytes in one row.
Values = tuple[str, tuple[int, ...], int, Any]
# The inputs that are set, and the number of calls of doStep that follow.
Piece = tuple[list[Values], int]


class Origin(TypedDict):
    """What it takes to initialise an instance."""

    start: float
    stop: float | None
    tolerance: float | None
    parameters: list[Values]  # set before initialisation
    inputs: list[Values]  # set during it


class Outcome(TypedDict):
    rows: list[bytearray]  # of each group of outputs; row 0 is empty after a rollback
    read_back: list[Any]  # as in `Values`, or None where the FMU gave nothing
    state: int | None
    ended: bool  # whether the FMU has ended the simulation
    reached: float  # the time that it reported after its last step, or NaN


class Binary(TypedDict):
    """What it takes to instantiate an unpacked FMU."""

    version: int
    folder: str
    library: str
    token: str
    log_categories: list[str]  # those to turn on; none stands for all
    log_proxy: str | None  # FMPy's library that formats FMI 2's variadic messages


class Failure(Exception):
    """`kind` selects a remedy. After a discard, `reached` is the time that the FMU reported."""

    def __init__(self, kind: str, cause: str, log: list[str], reached: float = math.nan) -> None:
        super().__init__(kind, cause, log, reached)
        self.kind, self.cause, self.log, self.reached = kind, cause, log, reached


def manner_of_death(code: int) -> str:
    with contextlib.suppress(ValueError):
        return f"its process died of {signal.Signals(-code if code < 0 else code - 128).name}"
    return f"its process died with exit code {code}"
