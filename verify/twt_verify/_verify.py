from twt._arrays import count

from ._case import Case
from ._registry import checks, run
from ._report import Report
from ._trial import Trial


def verify(case: Case, *, seed: int = 0) -> Report:
    """Run every check on `case`. `seed` chooses the probes' directions and places."""
    trial = Trial(case, count(seed, "seed", minimum=0))
    return Report(case.name, [run(trial, check) for check in checks()], trial.scope)
