"""The checks as pytest tests."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .._case import Case
from .._checks.registry import Check, checks
from .._evidence.context import CheckContext
from .._render.summary import COUPLED_ERROR, describe
from .._report import Report
from .findings import run


def parametrize_with_checks(
    cases: Iterable[Case],
    *,
    expected_failures: Mapping[str, str] | Callable[[Case], Mapping[str, str]] | None = None,
) -> Any:
    """Decorate `def test(case, check): check(case)` to get one test for each case and check.

    Args:
        cases: The cases. Their names and the checks' make the test ids.
        expected_failures: Maps the names of checks that are known to fail to the reasons, or is a
            function from a case to such a mapping. One that passes after all fails the test.

    Returns:
        The decorator.

    Raises:
        ValueError: `expected_failures` names an unknown check.

    Examples:
        ```py
        @twt_verify.parametrize_with_checks([case])
        def test_model(case, check):
            check(case)
        ```
    """
    import pytest  # which the rest of the package does without

    names, parameters = [check.name for check in checks()], []
    for case in cases:
        if not isinstance(case, Case):
            raise TypeError(f"`cases` must hold instances of twt_verify.Case, got {case!r:.80}.")
        known = expected_failures(case) if callable(expected_failures) else expected_failures or {}
        if unknown := sorted(set(known) - set(names)):
            raise ValueError(
                f"`expected_failures` names no check in {unknown}. Choose from {names}."
            )
        for check in checks():
            xfail = pytest.mark.xfail(reason=known.get(check.name, ""), strict=True)
            marks = [xfail] if check.name in known else []
            parameters.append(
                pytest.param(case, _Test(check), id=f"{case.name}-{check.name}", marks=marks)
            )
    return pytest.mark.parametrize(("case", "check"), parameters)


@functools.lru_cache(maxsize=2)  # the tests of one case come in a row, and share their evidence
def _context_for(case: Case) -> CheckContext:
    return CheckContext(case, seed=0)


@dataclasses.dataclass(frozen=True)
class _Test:
    check: Check

    @property
    def name(self) -> str:
        return self.check.name

    def __call__(self, case: Case) -> None:
        import pytest

        __tracebackhide__ = True
        finding = run(_context_for(case), self.check)
        if finding.status == "skip":
            if self.name == COUPLED_ERROR:
                findings = [run(_context_for(case), check) for check in checks()]
                if (report := Report(name=case.name, findings=findings)).verdict == "inconclusive":
                    raise AssertionError(repr(report))
            pytest.skip(finding.message)
        if finding.status == "fail":
            findings = (run(_context_for(case), check) for check in checks())
            root = next((each for each in findings if each.status == "fail"), finding)
            lead = "" if root is finding else f"Root cause, {describe(root)}\n"
            raise AssertionError(lead + describe(finding))
