"""Reports in a terminal. Everything goes through `Text`, so that nothing is read as markup."""

from collections.abc import Iterator, Sequence

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from .._evidence.errors import percent
from .._registry import Check
from .._report import Report, failures, verdict
from . import words

_STYLES = {"pass": "green", "fail": "bold red", "skip": "dim"}


def console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)


def _text(text: str, style: str = "") -> Text:
    return Text(words.printable(text), style)


def progress(case: str, checks: Sequence[Check]) -> Iterator[Check]:
    """`checks`, with a bar on standard error while each runs."""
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
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=len(checks))
        for check in checks:
            bar.update(task, description=words.printable(f"{case}: {check.name}"))
            yield check
            bar.advance(task)


def _headline(report: Report) -> Text:
    return _text(f"{report.name}: {verdict(report)}", "bold green" if report.passed else "bold red")


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(
            heading, justify="right" if heading in ("value", "limit") else "left", overflow="fold"
        )
    return table


def show(out: Console, report: Report) -> None:
    """The verdict with its root cause, the table, the budget, and then every failure."""
    failed = failures(report)
    out.print(_headline(report))
    for line in filter(None, [report.scope, failed and f"{failed[0].message} {failed[0].remedy}"]):
        out.print(_text(str(line)))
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
    for budget in (
        each.data["budget"] for each in report.findings if each.name == "error_budget" and each.data
    ):
        shares = (
            f"{name} {percent(share) if share >= 1e-4 else words.number(share)}"
            for name, share in budget.items()
        )
        out.print(Text.assemble(("Error budget: ", "bold"), ", ".join(shares), "\n"))
    for each in failed:
        out.print(
            Text.assemble(_text(f"{each.cause} ({each.name}): ", "bold red"), _text(each.message))
        )
        out.print(_text(f"Remedy: {each.remedy}\n" if each.remedy else ""))


def summarise(out: Console, reports: Sequence[Report]) -> None:
    for report in reports:
        out.print(_headline(report))


def table_of_checks(checks: Sequence[Check]) -> Table:
    table = _table("check", "causes", "passes when")
    for check in checks:
        table.add_row(_text(check.name), _text("\n".join(check.causes)), _text(check.summary))
    return table
