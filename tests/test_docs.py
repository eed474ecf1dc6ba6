"""The manual's code runs, and its tables of checks and causes are the registry's.

After changing a check or a cause, `python tests/test_docs.py` rewrites those tables.
"""

import re
import runpy
from pathlib import Path

import pytest

import twt
import twt_verify
from twt_verify import _registry
from twt_verify._causes import CAUSES

ROOT = Path(__file__).parents[1]
CHECKS, GENERATED = (
    ROOT / "docs" / "checks.md",
    "<!-- From here on, generated from the registry. -->",
)


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if samples(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_samples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    """They carry their own assertions."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_registry, "_REGISTERED", {})
    Path("page.py").write_text("\n".join(samples(page)), encoding="utf-8")
    for name, value in runpy.run_path("page.py").items():
        if name.startswith("test_") and hasattr(value, "hypothesis"):
            value()


def checks_page():
    lines = ["## Checks", "", "| Check | Causes | Passes when |", "|---|---|---|"]
    for check in twt_verify.checks():
        lines.append(f"| `{check.name}` | {', '.join(check.causes)} | {check.summary} |")
    lines += ["", "## Causes", "", "| Cause | Meaning | Remedy |", "|---|---|---|"]
    lines += [f"| `{name}` | {cause.meaning} | {cause.remedy} |" for name, cause in CAUSES.items()]
    written = CHECKS.read_text(encoding="utf-8").split(GENERATED)[0]
    return written + GENERATED + "\n\n" + "\n".join(lines).replace("[", r"\[") + "\n"


def test_the_tables_are_current():
    assert CHECKS.read_text(encoding="utf-8") == checks_page()


@pytest.mark.parametrize("module", [twt, twt.fmi, twt.learn, twt.systems, twt_verify])
def test_the_reference_lists_every_name(module):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if f"{module.__name__}.{name}" not in reference] == []


if __name__ == "__main__":
    CHECKS.write_text(checks_page(), encoding="utf-8")
