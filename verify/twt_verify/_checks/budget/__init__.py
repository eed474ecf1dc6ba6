"""The error of the whole solve, by the best reference that the case has."""

from ..._evidence.context import CheckContext
from ..._finding import Measurement
from .adaptive import error_of_adaptive_solve
from .equations import error_against_reference, require_room_for_reference, total_error
from .grids import error_against_other_grids
from .surrogates import corrected_error


def error_budget(context: CheckContext) -> Measurement:
    """The error against diffrax, or against finer grids, is within the case's tolerance."""
    if context.whole_case.adaptive:
        return error_of_adaptive_solve(context)
    if context.has_equations:
        return error_against_reference(context)
    return corrected_error(context) if context.host.learned else error_against_other_grids(context)


def coupled_error(context: CheckContext) -> float:
    """The same error of a whole case, without the further solves that divide it into shares."""
    if context.whole_case.adaptive or not context.has_equations:
        return error_budget(context).value
    require_room_for_reference(context)
    return total_error(context).value
