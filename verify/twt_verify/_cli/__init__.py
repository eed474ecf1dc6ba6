"""The `twt` command. Nothing here imports JAX until a subcommand runs, so `--help` is quick."""

import argparse
import gc
import importlib.metadata
import os
import sys
from collections.abc import Sequence

from . import _cache, bench, checks, fit, reproduce, solve, train, verify
from ._errors import INTERRUPTED, UsageError
from ._exit import exit_at_once

_COMMANDS = {
    "verify": (verify, "check cases, and name the cause of each failure"),
    "solve": (solve, "run a system file, an FMU or a case, and write its outputs"),
    "bench": (bench, "measure the error and the cost of cases"),
    "train": (train, "train a surrogate for a case"),
    "fit": (fit, "learn a module from recordings"),
    "reproduce": (reproduce, "run the paper's experiments beside its numbers"),
    "checks": (checks, "list the checks and their causes"),
}
_BROKEN_PIPE = 141  # as a shell reports that signal


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="twt",
        description="Verify and benchmark coupled simulations, train surrogates, rerun the paper.",
        epilog="Exit status: 0 all passed, 1 a check or a solve failed, 2 the call or the target "
        "is wrong, 3 no check failed but the error of a solve could not be measured.",
    )
    version = importlib.metadata.version("twt-verify")
    parser.add_argument("--version", action="version", version=f"twt {version}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv` it is the whole program, and may end the process."""
    status = _run(build_parser().parse_args(argv))
    if status == INTERRUPTED and argv is None:
        exit_at_once(status)
    return status


def _run(args: argparse.Namespace) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a pipe's encoding may lack a user's accents, or ρ
            stream.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    # Tracing makes many objects that live long, which the default collector visits again and again.
    gc.set_threshold(200_000, 50, 1000)
    _cache.silence_false_alarms()
    try:
        import jax

        jax.config.update("jax_enable_x64", True)
        return _COMMANDS[args.command][0].run(args)
    except UsageError as error:
        from .._render.words import printable

        print(printable(f"twt {args.command}: {error}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"twt {args.command}: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
