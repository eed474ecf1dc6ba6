"""`twt reproduce`."""

import argparse
import sys
from pathlib import Path

from .._paper import TITLES
from ._errors import UsageError
from ._files import require_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(TITLES)} (default: all)"
    )
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        default=Path("twt-results"),
        help="where results.json, the figures and index.html go; other experiments there are kept "
        "(default: twt-results)",
    )
    parser.add_argument("--quick", action="store_true", help="use fewer systems and seeds")


def run(args: argparse.Namespace) -> int:
    if unknown := [name for name in args.names if name not in TITLES]:
        raise UsageError(f"No experiment is named {unknown[0]!r}. Choose from {', '.join(TITLES)}.")
    from .._paper import results
    from .._render import terminal

    try:
        entries = results.read(args.out)
        args.out.mkdir(parents=True, exist_ok=True)
    except ValueError as error:
        raise UsageError(str(error)) from None
    except OSError as error:
        raise UsageError(
            f"Cannot use {args.out}: {error.strerror}. Choose another --out."
        ) from None
    for file in results.FILES:
        require_writable(args.out / file)
    left, console = list(dict.fromkeys(args.names or TITLES)), terminal.console()
    try:
        for name in terminal.progress(list(left), str):
            entries[name] = results.measure(name, args.quick)
            results.write(args.out, entries)
            left.remove(name)
            terminal.show_claims(console, TITLES[name], entries[name]["claims"])
    except KeyboardInterrupt:
        print(f"Finished experiments are kept. Still to run: {' '.join(left)}", file=sys.stderr)
        raise
    print(f"Wrote {args.out / 'index.html'}")
    return 0
