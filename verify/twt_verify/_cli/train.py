"""Train a surrogate for a model, and print its error alone and in the system."""

import argparse
import dataclasses
import math
import sys
from typing import TYPE_CHECKING, Any

from ._errors import INTERRUPTED, UsageError
from ._targets import load_cases, workers_for_targets
from ._training import (
    FIELDS,
    add_fields,
    add_files,
    checkpoint_of,
    describe_error,
    learn_and_save,
    with_fields,
)

if TYPE_CHECKING:
    import twt


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target",
        metavar="TARGET",
        help="file.py, file.py:name, or a shipped surrogate to rebuild: van-der-pol, "
        "van-der-pol-whole, van-der-pol-mlp, hodgkin-huxley",
    )
    add_files(parser)
    parser.add_argument("--module", metavar="TYPE", help="which to learn, of several module types")
    parser.add_argument(
        "--workers", type=int, default=1, metavar="N", help="processes that run a black box"
    )
    recipe = parser.add_argument_group("recipe", "twt.learn.Recipe has the defaults, and more")
    recipe.add_argument(
        "--range",
        type=_range,
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="draw from this range, as in params.mu=0.5:5, x0[:,0]=-2:2 or coupling=0:2",
    )
    recipe.add_argument(
        "--chebyshev", type=int, metavar="N", help="use N coefficients in place of samples"
    )
    add_fields(recipe, FIELDS)


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=LOW:HIGH, got {text!r}") from None
    return name.strip(), (low, high)


def run(args: argparse.Namespace) -> int:
    import twt
    from twt.internal import Modules

    checkpoint = checkpoint_of(args)
    if args.workers < 1:
        raise UsageError(f"--workers must be at least 1, got {args.workers}.")
    system, grid, recipe = _problem(args.target, args.module)
    has_boxes = Modules(system).has_boxes

    def learn() -> "twt.learn.Surrogate":
        amended = _amend(recipe, args)
        if has_boxes and checkpoint.exists():
            print(
                f"Reusing the runs in {checkpoint}. Delete it if the box has changed.",
                file=sys.stderr,
            )
        print("Preparing the data and compiling.", file=sys.stderr)
        with workers_for_targets(args.workers if has_boxes else 1) as pool:
            options = {"module": args.module, "checkpoint": checkpoint, "executor": pool}
            return twt.learn.train(system, grid, amended, **options)

    surrogate: Any = learn_and_save(learn, args.out)
    if surrogate is None:
        return INTERRUPTED
    if args.checkpoint is None and not has_boxes:
        checkpoint.unlink()
    if surrogate.window is None:
        print(f"Spent {surrogate.runs} runs, of which {surrogate.failed_runs} failed.")
        span = "a whole run, relative to the output's variation"
    else:
        windows = grid.steps // surrogate.window
        span = "a whole trajectory" if windows == 1 else f"one of {windows} sequential windows"
        span += f" of {surrogate.window} steps"
    print(describe_error(surrogate, span))
    if surrogate.coupled is not None:
        print(f"In the given system:\n  {surrogate.coupled}.")
    print(
        f"Wrote {args.out}. To check it, put operator=twt.learn.load({str(args.out)!r}) in a "
        "Case, and run `twt verify`."
    )
    if has_boxes:
        print(f"The runs are kept in {checkpoint}, for training again with other options.")
    return 0


def _problem(
    target: str, module: str | None
) -> tuple["twt.System", "twt.Grid", "twt.learn.Recipe"]:
    import equinox as eqx

    import twt
    from twt.internal import SHIPPED

    if target in SHIPPED:
        system, grid, recipe = SHIPPED[target]
        return system(), grid, recipe
    case, *others = load_cases(target)
    same = (c.system is case.system or eqx.tree_equal(c.system, case.system) for c in others)
    if not all(same) or any(c.grid != case.grid for c in others):
        raise UsageError(
            f"{target!r} holds cases with different systems or grids. Name the variable of one, as "
            f"in {target + ':case'!r}."
        )
    operator = case.operator.get(module) if isinstance(case.operator, dict) else case.operator
    if isinstance(operator, twt.learn.Surrogate):  # its weights are replaced, its needs are not
        operator = operator.recipe
    form, substeps = getattr(operator, "form", None), getattr(operator, "substeps", 1)
    recipe = twt.learn.Recipe(form=form, window=case.window, substeps=substeps)
    return case.system, case.grid, recipe


def _amend(recipe: "twt.learn.Recipe", args: argparse.Namespace) -> "twt.learn.Recipe":
    import twt

    basis = recipe.basis if args.chebyshev is None else twt.Chebyshev(args.chebyshev)
    ranges = {**recipe.ranges, **dict(args.range)}
    segments = recipe.segments
    if args.window not in (None, recipe.window) or args.penalty == "power":
        segments = None  # these options are for a single network
    if segments is not None and args.steps is not None and args.steps > 0:
        steps = math.ceil(segments.steps * args.steps / recipe.steps)  # so that a trial is short
        segments = dataclasses.replace(segments, steps=steps)
    amended = with_fields(recipe, args)
    return dataclasses.replace(amended, ranges=ranges, basis=basis, segments=segments)
