"""The stored form of reports."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from .environment import environment
from .summary import ReportLike, overall

FORMAT = 1


def to_json(reports: Sequence[ReportLike], seed: int) -> str:
    cases = [
        {
            "name": report.name,
            "passed": report.passed,
            "verdict": report.verdict,
            "causes": report.causes,
            "scope": report.scope,
            "findings": [vars(each) | {"remedy": each.remedy} for each in report.findings],
        }
        for report in reports
    ]
    passed = all(report.passed for report in reports)
    stored = {
        "format": FORMAT,
        "passed": passed,
        "verdict": overall(reports),
        "seed": seed,
        "environment": environment(),
    }
    return json.dumps(json_types(stored | {"cases": cases}), allow_nan=False) + "\n"


def json_types(value: Any) -> Any:
    """`value` in JSON's own types, with `None` for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): json_types(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [json_types(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
