"""Learn a module from tables of recordings, and print its held-out error."""

import argparse
import glob
from pathlib import Path
from typing import Any

from ._errors import INTERRUPTED
from ._training import (
    add_fields,
    add_files,
    checkpoint_of,
    describe_error,
    learn_and_save,
    with_fields,
)

_SPAN = "a run or a stretch, relative to the output's variation and with the recordings' noise"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables", nargs="+", metavar="TABLE", help="a CSV or other table for each run"
    )
    columns: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
    parser.add_argument("--inputs", required=True, help="the module's inputs", **columns)
    parser.add_argument("--outputs", required=True, help="its outputs", **columns)
    parser.add_argument("--params", default=[], help="what is constant within a table", **columns)
    parser.add_argument("--time", metavar="COLUMN", help="the time, if it is not the first column")
    add_files(parser)
    recipe = parser.add_argument_group("recipe", "twt.learn.Recipe has the defaults, and more")
    add_fields(recipe, ["width", "blocks", "steps", "learning_rate", "loss", "seed"])


def run(args: argparse.Namespace) -> int:
    import twt

    tables = [Path(each) for table in args.tables for each in [table, *glob.glob(table)]]
    checkpoint = checkpoint_of(args, tables)

    def learn() -> "twt.learn.Surrogate":
        runs = twt.learn.Runs.read(args.tables, args.inputs, args.outputs, args.params, args.time)
        return twt.learn.fit(runs, with_fields(twt.learn.Recipe(), args), checkpoint=checkpoint)

    surrogate: Any = learn_and_save(learn, args.out)
    if surrogate is None:
        return INTERRUPTED
    if args.checkpoint is None:
        checkpoint.unlink()
    print(
        f"Learned from {surrogate.runs} runs, at a step of {surrogate.grid.dt:.7g}.\n"
        f"{describe_error(surrogate, _SPAN)}\n"
        f"Wrote {args.out}. twt.learn.load({str(args.out)!r}) is a module for twt.connect."
    )
    return 0
