"""The measures of error and memory that the paper's experiments and the benchmarks share.

The benchmarks load this file by its path, so it imports nothing from this project.
"""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike


def relative_error(value: ArrayLike, reference: ArrayLike) -> float:
    """`‖value − reference‖₂ / ‖reference‖₂`."""
    with np.errstate(over="ignore", invalid="ignore"):  # a diverged result is a measurement too
        error = np.linalg.norm(np.subtract(value, reference))
        return float(error / np.linalg.norm(np.asarray(reference)))


def planned_bytes(compiled: Any) -> int:
    """The memory that XLA sets aside for a compiled program, with its arguments and results."""
    plan = compiled.memory_analysis()
    held = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    return held - plan.alias_size_in_bytes
