"""The option `--accept`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ._errors import UsageError

if TYPE_CHECKING:
    from .._checks.registry import Check
    from .._evidence.context import CheckContext
    from .._finding import Finding

CHECK = "baseline"


def chosen(plan: "list[tuple[CheckContext, list[Check]]]") -> "list[CheckContext]":
    """The cases whose baselines are to be written."""
    from .._checks.baseline import is_table

    by_file: dict[str, CheckContext] = {}
    for context, checks in plan:
        path = context.case.baseline
        if path is None or is_table(Path(path)) or CHECK not in [c.name for c in checks]:
            continue
        other = by_file.setdefault(os.path.realpath(path), context)
        if other is not context:
            raise UsageError(
                f"The cases {other.case.name!r} and {context.case.name!r} have the same baseline, "
                f"{path}. Accept one of them, as file.py:name."
            )
    if not by_file:
        raise UsageError(
            "--accept has nothing to write. Give a case a file, as in Case(..., baseline="
            '"model.baseline.json"), and let -k select the check `baseline`. A .csv file is never '
            "overwritten."
        )
    return list(by_file.values())


def write(context: "CheckContext", findings: "list[Finding]") -> None:
    """Unless one of the `findings` so far is a failure, which should not replace a good result."""
    from .._checks.baseline import accept
    from .._render.words import printable

    where = f"the baseline {context.case.baseline}"
    if any(each.status == "fail" for each in findings):
        text = f"Did not write {where}, since a check fails. To do so anyway, use -k {CHECK}."
    else:
        text = f"{'Wrote' if accept(context) else 'Could not write'} {where}."
    print(printable(text), file=sys.stderr)
