"""`twt bench`."""

import argparse

from . import _cache
from ._files import check_reports, write_reports
from ._targets import BUILT_IN, load_cases

LEADERBOARD = "leaderboard"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "targets",
        nargs="*",
        metavar="TARGET",
        help=f"file.py, file.py:name, Model.fmu, or one of {', '.join(BUILT_IN)}, {LEADERBOARD} "
        "(default: the last, which is RK4 and each shipped surrogate under each solver)",
    )
    parser.add_argument("--json", metavar="FILE", help="write the figures as JSON")
    parser.add_argument(
        "--html", metavar="FILE", help="write a page with plots; it also searches for each boundary"
    )


def run(args: argparse.Namespace) -> int:
    from .._bench.leaderboard import leaderboard
    from .._bench.measure import measure_all
    from .._render import bench, terminal

    check_reports(args)
    shelf = _cache.keep_compiled_programs()
    cases = [
        case
        for target in args.targets or [LEADERBOARD]
        for case in (leaderboard() if target == LEADERBOARD else load_cases(target))
    ]
    check_reports(args, cases)
    rows = measure_all(
        cases,
        lambda cases: terminal.progress(cases, lambda case: case.name),
        shelf,
        with_trials=bool(args.html),
    )
    try:
        write_reports(args, lambda: bench.to_json(rows), lambda: bench.page(rows))
    finally:
        bench.show(terminal.console(), rows)
    return 0
