"""Reports in a terminal. Everything goes through `Text`, so that nothing is read as markup."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from .._checks.registry import Check
from . import words
from .summary import (
    ReportLike,
    coupled_error,
    failures_and_warning,
    headline,
    unchecked,
    why_inconclusive,
)

Item = TypeVar("Item")

_STYLES = {"pass": "green", "fail": "bold red", "skip": "dim"}
_VERDICT_STYLES = {"passed": "bold green", "failed": "bold red", "inconclusive": "bold yellow"}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # Rich would exit with 1, which here means that a check failed


def console() -> Console:
    return _Console(markup=False, highlight=False, emoji=False)


def _text(text: str, style: str = "") -> Text:
    return Text(words.printable(text), style)


def progress(items: Sequence[Item], describe: Callable[[Item], str]) -> Iterator[Item]:
    """`items`, with a bar on standard error while each runs."""
    errors = Console(stderr=True)
    columns = (
        BarColumn(20),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(
        *columns,
        console=errors,
        transient=True,
        disable=not errors.is_terminal,
        redirect_stdout=sys.stdout.isatty(),  # so that text printed meanwhile goes above the bar
    ) as bar:
        task = bar.add_task("", total=len(items))
        for item in items:
            bar.update(task, description=words.name(describe(item)))
            yield item
            bar.advance(task)


def _headline(report: ReportLike) -> Text:
    return _text(f"{words.name(report.name)}: {headline(report)}", _VERDICT_STYLES[report.verdict])


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in headings:
        side = "right" if heading in ("value", "limit") else "left"
        table.add_column(heading, justify=side, overflow="fold", no_wrap=heading == "check")
    return table


def show(out: Console, report: ReportLike) -> None:
    """The verdict, the coupled error, each failure with its remedy, and what went unchecked."""
    out.print(_headline(report))
    if reason := why_inconclusive(report):
        out.print(_text(reason))
    for line in coupled_error(report):
        out.print(_text(line))
    _show_failures(out, report)
    out.print(_text(unchecked(report), "dim"))
    out.print()


def show_in_full(out: Console, report: ReportLike) -> None:
    """The same, with a row for every check."""
    out.print(_headline(report))
    for line in filter(None, [report.scope, why_inconclusive(report)]):
        out.print(_text(line))
    table = _table("check", "value", "limit", "verdict", "")
    for each in report.findings:
        remark = each.cause if each.status == "fail" else each.message
        cells = each.name, words.number(each.value), words.limit(each)
        table.add_row(
            *map(_text, cells),
            _text(each.status, _STYLES[each.status]),
            _text(remark, "dim" * (each.status != "fail")),
        )
    out.print(Padding(table, (1, 0), expand=False))
    for line in coupled_error(report):
        out.print(_text(line))
    _show_failures(out, report)
    out.print()


def _show_failures(out: Console, report: ReportLike) -> None:
    remedies = {""}
    for each in failures_and_warning(report):
        if isinstance(each, str):
            out.print(_text(each, "bold"))
            continue
        title = _text(f"{each.cause} ({each.name}): ", "bold red")
        out.print(Text.assemble(title, _text(each.message)))
        if each.remedy not in remedies:
            out.print(Text.assemble(("Remedy: ", "bold"), _text(each.remedy)))
        remedies.add(each.remedy)


def summarise(out: Console, reports: Sequence[ReportLike]) -> None:
    for report in reports:
        out.print(_headline(report))


def show_claims(out: Console, title: str, claims: Sequence[Mapping[str, str]]) -> None:
    table = _table("claim", "paper", "ours", "verdict")
    for each in claims:
        style = _STYLES["fail" if each["verdict"] == "not reproduced" else "pass"]
        cells = (_text(each[key]) for key in ("claim", "paper", "ours"))
        table.add_row(*cells, _text(words.verdict(each["verdict"]), style))
    out.print(_text(title, "bold"), Padding(table, (0, 0, 1, 0), expand=False))


def table_of_checks(checks: Sequence[Check]) -> Table:
    table = _table("check", "causes", "passes when")
    for check in checks:
        table.add_row(_text(check.name), _text("\n".join(check.causes)), _text(check.summary))
    return table
