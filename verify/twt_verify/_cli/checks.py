"""`twt checks`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(args: argparse.Namespace) -> int:
    from .._checks.registry import checks
    from .._render import terminal

    terminal.console().print(terminal.table_of_checks(checks()))
    return 0
