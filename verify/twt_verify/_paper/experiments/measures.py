"""What the experiments record about a solve."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

import twt

Record = dict[str, Any]
Data = dict[str, list[Record]]

# A solve that will not converge would otherwise spend 20,000 sweeps, as much as 200 that do.
CAPPED_NEWTON = twt.Newton(max_steps=30, linear_solver=twt.GMRES(restart=60, max_steps=60))


def relative_error(found: ArrayLike, truth: ArrayLike) -> float:
    """`‖found − truth‖₂ / ‖truth‖₂`."""
    with np.errstate(over="ignore", invalid="ignore"):  # a diverged result is a finding
        return float(np.linalg.norm(np.subtract(found, truth)) / np.linalg.norm(truth))


def effort(solution: twt.Solution) -> Record:
    return {
        "converged": bool(solution.successful),
        "iterations": int(solution.stats["iterations"]),
        "sweeps": int(solution.stats["sweeps"]),
        "residual": float(solution.residual),
    }


def outcome(solution: twt.Solution, truth: ArrayLike) -> Record:
    """The effort and the error. A solve that did not converge has no error."""
    error = relative_error(solution.ys, truth) if solution.successful else math.nan
    return effort(solution) | {"error": error}
