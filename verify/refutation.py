"""Showing that a property can fail."""

import pytest
from hypothesis import Phase, given, settings


def assert_refuted(holds, examples, message):
    """`holds(example)` must fail with `message`, on as few examples as CI draws."""
    seeded = settings.get_profile("seeded")

    @settings(seeded, phases=[Phase.generate], report_multiple_bugs=False)
    @given(examples)
    def search(example):
        holds(example)

    with pytest.raises(AssertionError, match=message):
        search()
