"""The error of the whole solve, by the best reference that the case has."""

from ..._evidence.context import CheckContext
from ..._finding import Measurement
from .equations import error_against_reference
from .grids import error_against_other_grids
from .surrogates import corrected_error


def error_budget(context: CheckContext) -> Measurement:
    """The error against diffrax, or against finer grids, is within the case's tolerance."""
    if context.has_equations:
        return error_against_reference(context)
    return corrected_error(context) if context.host.learned else error_against_other_grids(context)
