"""What can be wrong, and what to do about it."""

from typing import NamedTuple


class Cause(NamedTuple):
    meaning: str
    remedy: str


CAUSES = {
    "convention": Cause(
        meaning="The module interpolates its input differently from its declared convention.",
        remedy="Declare the convention that it has, or make it read the samples that it declares.",
    ),
    "delay": Cause(
        meaning="The operator shifts its input or output in time.",
        remedy="Look for an index that is off by one: us[n] and ys[n] both belong to ts[n].",
    ),
    "dynamics": Cause(
        meaning="The operator solves a different equation.",
        remedy="Compare signs, gains, units, limits and parameters with the system's field "
        "and output.",
    ),
    "order": Cause(
        meaning="The operator converges at a lower order than it declares, or the grid is "
        "too coarse.",
        remedy="Use more steps, or a convention of higher order, such as 'nearest' in place of "
        "'start'. If the order is below the declared one, fix the scheme or declare its `order`.",
    ),
    "resolution": Cause(
        meaning="The step is too long to resolve the forcing, the coupling or a module.",
        remedy="Use more steps, so that the shortest pulse, period or time scale spans several.",
    ),
    "declaration": Cause(
        meaning="The module has a step, a discrete output or a parameter that it does not declare "
        "as it is.",
        remedy="Declare it as the message says, and verify again.",
    ),
    "own_step": Cause(
        meaning="A module takes only whole steps, and they are too long for this coupling.",
        remedy="Build or export that module with a shorter step, or accept a larger error.",
    ),
    "time": Cause(
        meaning="The operator mishandles `ts`.",
        remedy="Take the step and the clock from `ts`, which does not start at 0 in a "
        "later window.",
    ),
    "handover": Cause(
        meaning="The operator mishandles `x0` or `x1`, so that two windows differ from one.",
        remedy="Start from all of `x0`, and return the whole state at ts[-1] as `x1`. In an FMU, "
        "the saved state must hold all that a step changes.",
    ),
    "precision": Cause(
        meaning="The operator loses digits inside, or the solver's `rtol` is too loose.",
        remedy="Compute in the dtype of `x0` without rounding, or change the solver's `rtol`.",
    ),
    "nondeterminism": Cause(
        meaning="The operator answers the same input differently.",
        remedy="Remove random draws and state kept between calls; pass noise in as a parameter.",
    ),
    "nonfinite": Cause(
        meaning="Values or derivatives hold NaN or infinity.",
        remedy="Use more steps or substeps, and guard both branches of every `where`, root "
        "and division.",
    ),
    "derivative": Cause(
        meaning="The values are right and the derivatives wrong.",
        remedy="Look at custom derivative rules, stop_gradient, and values that are not in "
        "`params`.",
    ),
    "causality": Cause(
        meaning="Later inputs change earlier outputs.",
        remedy="Look for a filter, a statistic of the whole window or an index that reads ahead.",
    ),
    "representation": Cause(
        meaning="The basis is too small for the waveforms.",
        remedy="Use more coefficients or shorter windows.",
    ),
    "coverage": Cause(
        meaning="The surrogate gets inputs, states or parameters outside its training data.",
        remedy="Train it on ranges that include these values.",
    ),
    "accuracy": Cause(
        meaning="The surrogate is inside its training range, and still not accurate enough.",
        remedy="Train for longer, with a larger network or on shorter windows.",
    ),
    "contraction": Cause(
        meaning="The coupling is too strong for the chosen solver to converge.",
        remedy="Use a shorter window, a smaller step or twt.Newton().",
    ),
    "regression": Cause(
        meaning="The result, the work or the memory differs from the case's baseline.",
        remedy="If the change is intended, run `twt verify --accept`, and commit the baseline.",
    ),
    "error": Cause(
        meaning="The check itself raised, so it could not name a cause.",
        remedy="Call twt.solve on the case to get the traceback.",
    ),
}
