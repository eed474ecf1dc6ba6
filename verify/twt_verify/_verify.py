from twt.internal import check_count

from ._case import Case
from ._context import CheckContext
from ._registry import checks, run
from ._report import Report


def verify(case: Case, *, seed: int = 0) -> Report:
    """Run every check on `case`. `seed` chooses the probes' directions and places."""
    context = CheckContext(case, check_count(seed, "seed", minimum=0))
    findings = [run(context, check) for check in checks()]
    return Report(name=case.name, findings=findings, scope=context.scope)
