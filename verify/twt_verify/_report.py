"""The verdict on a case, and its stored form."""

import dataclasses
import importlib.metadata
import json
import math
import platform
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ._finding import Finding

FORMAT = 1


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The findings on one case. It prints as text, and displays as a page in a notebook.

    Attributes:
        name: The case's name.
        findings: One for each check, in the order that puts a root cause first.
        scope: Which part of the case was checked, if not all of it.
    """

    name: str
    findings: list[Finding]
    scope: str = ""

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return not failures(self)

    @property
    def causes(self) -> list[str]:
        """The causes of the failed checks, root cause first."""
        return list(dict.fromkeys(finding.cause for finding in failures(self)))

    def __repr__(self) -> str:
        lines = [f"{self.name}: {verdict(self)}", self.scope]
        return "\n".join(filter(None, lines + [describe(each) for each in failures(self)]))

    def _repr_html_(self) -> str:
        from ._render.html import embedded  # which loads matplotlib

        return embedded(self)


def failures(report: Report) -> list[Finding]:
    return [finding for finding in report.findings if finding.status == "fail"]


def verdict(report: Report) -> str:
    statuses = [finding.status for finding in report.findings]
    tally = f"{statuses.count('pass')} passed, {statuses.count('skip')} skipped"
    if report.passed:
        return f"passed ({tally})"
    return f"failed, root cause: {report.causes[0]} ({statuses.count('fail')} failed, {tally})"


def describe(failure: Finding) -> str:
    return f"{failure.cause} ({failure.name}): {failure.message} {failure.remedy}".strip()


def environment() -> dict[str, Any]:
    """The versions and the device that results depend on."""
    packages = ("twt-verify", "jax", "jaxlib", "equinox", "diffrax", "lineax", "numpy")
    return {
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "device": jax.devices()[0].device_kind,
        "x64": jax.dtypes.canonicalize_dtype(float) == np.float64,
        **{package: importlib.metadata.version(package) for package in packages},
    }


def to_json(reports: Sequence[Report], seed: int) -> str:
    cases = [
        {
            "name": report.name,
            "passed": report.passed,
            "causes": report.causes,
            "scope": report.scope,
            "findings": [vars(each) | {"remedy": each.remedy} for each in report.findings],
        }
        for report in reports
    ]
    passed = all(report.passed for report in reports)
    stored = {"format": FORMAT, "passed": passed, "seed": seed, "environment": environment()}
    return json.dumps(strict(stored | {"cases": cases}), allow_nan=False) + "\n"


def strict(value: Any) -> Any:
    """`value` in JSON's own types, with `None` for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
