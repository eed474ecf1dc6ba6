"""Reports as one page that needs no network."""

import base64
from collections.abc import Sequence
from typing import Any

import jinja2

from .._checks.registry import checks
from . import words
from .environment import environment
from .figures import plots
from .summary import (
    ReportLike,
    applicable,
    coupled_error,
    failures_and_warning,
    headline,
    overall,
    why_inconclusive,
)


def render(template: str, **values: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("twt_verify._render", "templates"),
        autoescape=True,
        finalize=lambda value: words.printable(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    summaries = {check.name: check.summary for check in checks()}
    pages.filters.update(
        applicable=applicable,
        base64=lambda data: base64.b64encode(data).decode(),
        failures_and_warning=failures_and_warning,
        limit=words.limit,
        name=words.name,
        number=words.number,
        plots=plots,
        headline=headline,
        overall=overall,
        coupled_error=coupled_error,
        summary=lambda name: summaries.get(name, "").replace("`", ""),
        verdict=words.verdict,
        why_inconclusive=why_inconclusive,
    )
    return pages.get_template(template).render(**values)


def page(reports: Sequence[ReportLike]) -> str:
    return render("page.html", reports=reports, environment=environment())


def embedded(report: ReportLike) -> str:
    """A fragment for a notebook, whose styles stay within it."""
    return render("embedded.html", report=report)
