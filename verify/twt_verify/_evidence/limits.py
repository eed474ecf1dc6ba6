"""Thresholds that several checks share. One that a single check uses stands beside that check."""

# In units of eps: the round-off of one window's arithmetic, done in another order.
ROUND_OFF = 100
# In units of eps: a change this far above round-off is measured to four digits.
RESOLVED = 1e4
# The factor between an error that is estimated to its order of magnitude, and a limit on it.
SAFETY = 10
# The factor within which two discretisation errors of one order lie. Halving the step shows at
# least half of such an error, where the solution is smooth.
SAME_ORDER = 5
# A relative error that need not shrink with the step, such as an adaptive operator's tolerance.
ADAPTIVE_ERROR = 1e-6
# Differences between two reference responses are meaningless below this, relative to their size.
REFERENCE_NOISE = 1e-11
# The spectral radius or gain below which a map contracts.
CONTRACTION = 1.0
