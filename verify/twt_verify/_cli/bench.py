"""`twt bench`."""

import argparse

from . import _cache, _overrides
from ._errors import UsageError
from ._files import check_reports, write_reports
from ._targets import BUILT_IN, load_cases

LEADERBOARD = "leaderboard"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "targets",
        nargs="*",
        metavar="TARGET",
        help=f"file.py, file.py:name, a system file, Model.fmu, or one of {', '.join(BUILT_IN)}, "
        f"{LEADERBOARD} (default: the last, RK4 and each shipped surrogate under each solver)",
    )
    _overrides.add_arguments(parser, judges=True)
    parser.add_argument("--json", metavar="FILE", help="write the figures as JSON")
    parser.add_argument(
        "--html", metavar="FILE", help="write a page with plots; it also searches for each boundary"
    )


def run(args: argparse.Namespace) -> int:
    from .._bench.leaderboard import leaderboard
    from .._bench.measure import measure_all
    from .._render import bench, terminal

    check_reports(args)
    overrides = _overrides.Overrides.of(args)
    if LEADERBOARD in (args.targets or [LEADERBOARD]) and overrides != _overrides.Overrides():
        raise UsageError("The leaderboard's cases are fixed. Name a target for these options.")
    shelf = _cache.keep_compiled_programs()
    cases = [
        case
        for target in args.targets or [LEADERBOARD]
        for case in (leaderboard() if target == LEADERBOARD else load_cases(target, overrides))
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
