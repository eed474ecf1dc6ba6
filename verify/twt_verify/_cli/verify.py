"""`twt verify`."""

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING

from . import _accept, _cache, _overrides, _selection
from ._errors import UsageError
from ._files import check_reports, write_reports
from ._targets import BUILT_IN, load_cases

if TYPE_CHECKING:
    from .._checks.registry import Check
    from .._evidence.context import CheckContext
    from .._finding import Finding
    from .._report import Report
    from .._runner.store import Shelf


_EXIT_STATUS = {"passed": 0, "failed": 1, "inconclusive": 3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "targets",
        nargs="*",
        metavar="TARGET",
        help=f"file.py, file.py:name, a system file, Model.fmu, or one of {', '.join(BUILT_IN)} "
        "(default: the last two)",
    )
    _overrides.add_arguments(parser, judges=True)
    parser.add_argument("-v", "--verbose", action="store_true", help="list every check")
    parser.add_argument("--json", metavar="FILE", help="write the report as JSON")
    parser.add_argument(
        "--html", metavar="FILE", help="write the report as one self-contained page"
    )
    parser.add_argument(
        "-k",
        metavar="EXPR",
        default="",
        help="run only the checks whose CASE-CHECK id matches, as in pytest",
    )
    parser.add_argument(
        "--seed", metavar="N", type=int, default=0, help="seed of the probes (default: 0)"
    )
    parser.add_argument(
        "--accept", action="store_true", help="write each case's baseline from this run's result"
    )


def run(args: argparse.Namespace) -> int:
    from .._render import terminal
    from .._render.summary import overall

    check_reports(args)
    shelf = _cache.keep_compiled_programs()
    show = terminal.show_in_full if args.verbose else terminal.show
    plan, console, reports = _plan(args), terminal.console(), []
    check_reports(args, [context.case for context, _ in plan])
    accepted = _accept.chosen(plan) if args.accept else []
    # Files come before any printing, since a reader such as `head` may close the pipe.
    has_files = bool(args.json or args.html)
    for context, selected in plan:
        reports.append(_check_case(context, selected, shelf, context in accepted))
        if not has_files:
            show(console, reports[-1])
    if has_files:
        _write_files(args, reports)
        for report in reports:
            show(console, report)
    if len(reports) > 1:
        terminal.summarise(console, reports)
    return _EXIT_STATUS[overall(reports)]


def _write_files(args: argparse.Namespace, reports: "list[Report]") -> None:
    from .._render.json import to_json

    def page() -> str:
        from .._render import html  # which loads matplotlib

        return html.page(reports)

    try:
        write_reports(args, lambda: to_json(reports, args.seed), page)
    except UsageError:
        print(*reports, sep="\n")  # so that the verdicts are not lost
        raise


def _check_case(
    context: "CheckContext", selected: "list[Check]", shelf: "Shelf | None", accept: bool
) -> "Report":
    from .._render import terminal
    from .._report import Report
    from .._runner.sequence import run_all, scope

    name = context.case.name

    def watch(so_far: "list[Finding]") -> "Iterator[Check]":
        for check in terminal.progress(selected, lambda check: f"{name}: {check.name}"):
            if accept and check.name == _accept.CHECK:  # no sooner: some must precede any solve
                _accept.write(context, so_far)
            yield check

    findings = run_all(context, selected, watch, shelf)
    context.evidence.clear()
    return Report(name=name, findings=findings, scope=scope(context, selected))


def _plan(args: argparse.Namespace) -> "list[tuple[CheckContext, list[Check]]]":
    """Everything that can be wrong with the call is found here, before the long work."""
    from .._checks.registry import checks
    from .._evidence.context import CheckContext, TooLargeError

    if args.seed < 0:
        raise UsageError(f"--seed must be at least 0, got {args.seed}.")
    matches, plan = _selection.parse(args.k), []
    targets, overrides = args.targets or BUILT_IN, _overrides.Overrides.of(args)
    for case in [case for target in targets for case in load_cases(target, overrides)]:
        if selected := [check for check in checks() if matches(f"{case.name}-{check.name}")]:
            try:
                plan.append((CheckContext(case, args.seed), selected))
            except TooLargeError as error:
                raise UsageError(str(error)) from None
    if not plan:
        raise UsageError(f"-k {args.k!r} selects nothing. `twt checks` lists the names.")
    return plan
