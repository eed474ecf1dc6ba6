"""What a seeded fault is, and how its diagnosis is found."""

from typing import NamedTuple

import twt
import twt_verify
from specimens import SPECIMENS
from twt_verify._evidence.context import CheckContext
from twt_verify._runner.findings import run

from .operators import operator


class Fault(NamedTuple):
    cause: str
    operator: twt.AbstractOperator
    specimens: tuple
    vary: object

    def case(self, name):
        specimen = SPECIMENS[name]
        options = {"system": specimen.build(), "grid": specimen.grid} | self.vary(specimen)
        return twt_verify.Case(**options, operator=self.operator, name=name)


def root(case):
    """The first failure, which is what `report.causes` starts with. Later checks need not run."""
    context = CheckContext(case, seed=0)
    findings = (run(context, check) for check in twt_verify.checks())
    return next((finding for finding in findings if finding.status == "fail"), None)


FAULTS = {}


def fault(cause, convention="cubic", *, without, vary=lambda specimen: {}, **declared):
    """Register an operator as a fault, to be seeded on every specimen but the one `without`."""

    def add(call):
        specimens = tuple(name for name in SPECIMENS if name != without)
        made = operator(call, convention, **declared)
        FAULTS[call.__name__] = Fault(cause=cause, operator=made, specimens=specimens, vary=vary)
        return call

    return add
