"""What can be wrong, and what to do about it."""

from typing import NamedTuple


class Cause(NamedTuple):
    meaning: str
    remedy: str


CAUSES = {
    "convention": Cause(
        "The operator samples its input otherwise than it declares.",
        "Declare the convention that it has, or make it read the samples that it declares.",
    ),
    "delay": Cause(
        "The operator shifts its input or output in time.",
        "Look for an index that is off by one: us[n] and ys[n] both belong to ts[n].",
    ),
    "dynamics": Cause(
        "The operator solves another equation.",
        "Compare signs, gains, units, limits and parameters with the system's field and output.",
    ),
    "order": Cause(
        "The operator converges at a lower order than it declares, or the grid is too coarse.",
        "Use more steps, or mend the scheme's stages, or declare its true `order`.",
    ),
    "time": Cause(
        "The operator mishandles `ts`.",
        "Take the step and the clock from `ts`, which does not start at 0 in a later window.",
    ),
    "handover": Cause(
        "The operator mishandles `x0` or `x1`, so that two windows differ from one.",
        "Start from all of `x0`, and return the whole state at ts[-1] as `x1`.",
    ),
    "precision": Cause(
        "The operator loses digits inside, so that the residual stalls.",
        "Compute in the dtype of `x0` without rounding, or raise the solver's `rtol`.",
    ),
    "nondeterminism": Cause(
        "The operator answers the same input differently.",
        "Remove random draws and state kept between calls; pass noise in as a parameter.",
    ),
    "nonfinite": Cause(
        "Values or derivatives hold NaN or infinity.",
        "Use more steps or substeps, and guard both branches of every `where`, root and division.",
    ),
    "derivative": Cause(
        "The values are right and the derivatives wrong.",
        "Look at custom derivative rules, stop_gradient, and values that are not in `params`.",
    ),
    "causality": Cause(
        "Later inputs change earlier outputs.",
        "Look for a filter, a statistic of the whole window or an index that reads ahead.",
    ),
    "representation": Cause(
        "The basis is too small for the waveforms.",
        "Use more coefficients or shorter windows.",
    ),
    "coverage": Cause(
        "At the fixed point the operator is fed inputs unlike its training data.",
        "Train it on ranges that include these values.",
    ),
    "accuracy": Cause(
        "The operator is learned, covered, and still too inexact.",
        "Train for longer, with a larger network or on shorter windows.",
    ),
    "contraction": Cause(
        "The solve lies past the boundary of the chosen solver.",
        "Use a shorter window, a smaller step or twt.Newton().",
    ),
    "error": Cause(
        "The check itself raised, so it could not name a cause.",
        "Call twt.solve on the case to get the traceback.",
    ),
}
