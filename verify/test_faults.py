"""Every seeded fault is caught with its root cause, and every check can fail."""

import collections

import pytest

from faults import FAULTS, root
from faults.declarations import DECLARATION_FAULTS
from faults.regressions import REGRESSIONS
from twt_verify._causes import CAUSES

SEEDED = sorted((specimen, name) for name, fault in FAULTS.items() for specimen in fault.specimens)
# CI names these on one system, and test_checks_can_fail.py trips the checks one by one.
IN_CI = {"samples_at_the_end", "input_a_sample_late", "parameters_stopped"}
SEEDED = [
    pytest.param(
        specimen, name, marks=[pytest.mark.slow] * (specimen != "oscillating" or name not in IN_CI)
    )
    for specimen, name in SEEDED
]


@pytest.mark.parametrize(("specimen", "name"), SEEDED)
def test_root_cause(specimen, name):
    finding = root(FAULTS[name].case(specimen))
    assert finding is not None, "not caught"
    assert finding.cause == FAULTS[name].cause, finding


def test_every_cause_has_several_faults():
    counts = collections.Counter(fault.cause for fault in FAULTS.values())
    counts.update(cause for cause, _, _ in DECLARATION_FAULTS.values())
    counts.update(regression=len(REGRESSIONS))
    assert set(counts) == set(CAUSES) - {"error"}
    assert min(counts.values()) >= 2
    assert all(len(fault.specimens) >= 3 for fault in FAULTS.values())
