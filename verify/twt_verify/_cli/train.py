"""Train a surrogate for a model, and print its held-out error."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._errors import UsageError
from ._files import require_writable

if TYPE_CHECKING:
    import twt

_INTERRUPTED = 130  # the shell's status for Ctrl-C

# The fields of `twt.learn.Recipe` that an option of the same name sets.
_FIELDS: dict[str, dict[str, Any]] = {
    "window": {"type": int, "help": "steps per window; the grid's steps for whole trajectories"},
    "substeps": {"type": int, "help": "RK4 steps between two samples of the data"},
    "perturbation": {"type": float, "help": "relative size of the errors added to coupled runs"},
    "width": {"type": int, "help": "width of the network"},
    "blocks": {"type": int, "help": "its residual blocks"},
    "steps": {"type": int, "help": "optimiser steps"},
    "learning_rate": {"type": float, "help": "peak learning rate"},
    "loss": {"choices": ["norm", "mse"], "help": "each example's error norm, or its square"},
    "penalty": {"choices": ["probe", "power"], "help": "a penalty on the Jacobian"},
    "seed": {"type": int, "help": "decides the data and the initial weights"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target",
        metavar="TARGET",
        help="file.py, file.py:name, or a shipped surrogate to rebuild: van-der-pol, "
        "van-der-pol-whole, hodgkin-huxley",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the weights file")
    parser.add_argument("--module", metavar="TYPE", help="which to learn, of several module types")
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save progress here and resume from it (default: beside --out, removed on success)",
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
    for name, option in _FIELDS.items():
        recipe.add_argument("--" + name.replace("_", "-"), default=None, **option)


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=LOW:HIGH, got {text!r}") from None
    return name.strip(), (low, high)


def run(args: argparse.Namespace) -> int:
    import twt

    checkpoint = args.checkpoint or Path(f"{args.out}.checkpoint")
    if args.out.suffix == ".py":
        raise UsageError(
            f"--out would overwrite source code, {str(args.out)!r}. Name a weights file."
        )
    require_writable(args.out)
    require_writable(checkpoint)
    if checkpoint.resolve() == args.out.resolve():
        raise UsageError("--checkpoint and --out must be different files.")
    system, grid, recipe = _problem(args.target, args.module)
    try:
        recipe = _amend(recipe, args)
        print("Preparing the data and compiling.", file=sys.stderr)
        surrogate = twt.learn.train(system, grid, recipe, module=args.module, checkpoint=checkpoint)
        surrogate.save(args.out)
    except (IndexError, ValueError, OSError) as error:
        raise UsageError(str(error)) from error
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to resume.", file=sys.stderr)
        return _INTERRUPTED
    if args.checkpoint is None:
        checkpoint.unlink()
    error, windows = surrogate.held_out, grid.steps // surrogate.window
    span = "a whole trajectory" if windows == 1 else f"one of {windows} sequential windows"
    print(
        f"Held-out error over {span} of {surrogate.window} steps:\n"
        f"  median {100 * error.median:.3g}%, mean {100 * error.mean:.3g}%, "
        f"95th percentile {100 * error.p95:.3g}%.\n"
        f"Wrote {args.out}. Coupling amplifies that error: put "
        f"operator=twt.learn.load({str(args.out)!r}) in a Case, and run `twt verify`."
    )
    return 0


def _problem(
    target: str, module: str | None
) -> tuple["twt.System", "twt.Grid", "twt.learn.Recipe"]:
    import equinox as eqx

    import twt
    from twt.internal import SHIPPED, Modules

    from ._targets import load_cases

    if target in SHIPPED:
        system, grid, recipe = SHIPPED[target]
        return system(), grid, recipe
    case, *others = load_cases(target)
    if Modules(case.system).has_boxes:
        raise UsageError(f"{target!r} has a black box, and training needs each module's equation.")
    if not all(eqx.tree_equal((c.system, c.grid), (case.system, case.grid)) for c in others):
        raise UsageError(
            f"{target!r} holds cases with different systems or grids. Name the variable of one, as "
            f"in {target + ':case'!r}."
        )
    operator = case.operator.get(module) if isinstance(case.operator, dict) else case.operator
    if isinstance(operator, twt.learn.Surrogate):  # its weights are replaced, its needs are not
        operator = operator.recipe
    recipe = twt.learn.Recipe(window=case.window, substeps=getattr(operator, "substeps", 1))
    return case.system, case.grid, recipe


def _amend(recipe: "twt.learn.Recipe", args: argparse.Namespace) -> "twt.learn.Recipe":
    import twt

    changes = {name: getattr(args, name) for name in _FIELDS if getattr(args, name) is not None}
    if args.chebyshev is not None:
        changes["basis"] = twt.Chebyshev(args.chebyshev)
    return dataclasses.replace(recipe, ranges={**recipe.ranges, **dict(args.range)}, **changes)
