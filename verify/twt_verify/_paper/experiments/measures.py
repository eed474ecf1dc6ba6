"""What the experiments record about a solve."""

import math
from typing import Any

from jaxtyping import ArrayLike

import twt

from ..._evidence.measures import relative_error

Record = dict[str, Any]
Data = dict[str, list[Record]]

# A solve that will not converge would otherwise spend 20,000 sweeps, as much as 200 that do.
CAPPED_NEWTON = twt.Newton(max_steps=30, linear_solver=twt.GMRES(restart=60, max_steps=60))


def effort(solution: twt.Solution) -> Record:
    return {
        "converged": bool(solution.successful),
        "iterations": int(solution.stats["iterations"]),
        "sweeps": int(solution.stats["sweeps"]),
        "residual": float(solution.residual),
    }


def outcome(solution: twt.Solution, reference: ArrayLike) -> Record:
    """The effort and the error. A solve that did not converge has no error."""
    error = relative_error(solution.ys, reference) if solution.successful else math.nan
    return effort(solution) | {"error": error}
