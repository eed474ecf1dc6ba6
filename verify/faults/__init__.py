"""The catalogue of seeded faults: operators that are each wrong in one way."""

from . import convergence, derivatives, equation, learned, resolution, soundness, timing, windows  # noqa: F401
from .operators import CUBIC, operator, stepping
from .registry import FAULTS, root

__all__ = ["CUBIC", "FAULTS", "operator", "root", "stepping"]
