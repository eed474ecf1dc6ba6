"""What `twt train` and `twt fit` share: options, files, and the report of the held-out error."""

import argparse
import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._errors import UsageError
from ._files import require_writable

if TYPE_CHECKING:
    from twt.learn import Recipe, Surrogate

# The fields of `twt.learn.Recipe` that an option of the same name sets.
FIELDS: dict[str, dict[str, Any]] = {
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
    "runs": {"type": int, "help": "the most runs of a black box"},
    "form": {"choices": ["causal"], "help": "the form that a black box gets anyway"},
}


def add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the weights file")
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save progress here and resume from it (default: beside --out, and removed on success "
        "unless it holds the runs of a black box)",
    )


def add_fields(group: Any, names: Iterable[str]) -> None:
    for name in names:
        group.add_argument("--" + name.replace("_", "-"), default=None, **FIELDS[name])


def with_fields(recipe: "Recipe", args: argparse.Namespace) -> "Recipe":
    given = {name: getattr(args, name, None) for name in FIELDS}
    return dataclasses.replace(recipe, **{k: v for k, v in given.items() if v is not None})


def checkpoint_of(args: argparse.Namespace, sources: Iterable[Path] = ()) -> Path:
    """The checkpoint's path, once it is known that both files may be written."""
    checkpoint = args.checkpoint or Path(f"{args.out}.checkpoint")
    if args.out.suffix == ".py":
        raise UsageError(
            f"--out would overwrite source code, {str(args.out)!r}. Name a weights file."
        )
    require_writable(args.out)
    require_writable(checkpoint)
    if args.out.exists() and any(each.exists() and args.out.samefile(each) for each in sources):
        raise UsageError(
            f"--out would overwrite a recording, {str(args.out)!r}. Name a weights file."
        )
    if checkpoint.resolve() == args.out.resolve():
        raise UsageError("--checkpoint and --out must be different files.")
    return checkpoint


def learn_and_save(learn: Callable[[], "Surrogate"], out: Path) -> "Surrogate | None":
    """`None` after Ctrl-C."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
            surrogate = learn()
        surrogate.save(out)
    except (IndexError, ValueError, OSError) as error:
        raise UsageError(str(error)) from error
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to resume.", file=sys.stderr)
        return None
    return surrogate


def describe_error(surrogate: Any, span: str) -> str:
    from twt.internal import printable

    error = surrogate.held_out
    lines = [
        f"Held-out error over {span}:",
        f"  median {100 * error.median:.3g}%, mean {100 * error.mean:.3g}%, "
        f"95th percentile {100 * error.p95:.3g}%.",
    ]
    for name, own in getattr(surrogate, "output_errors", {}).items():
        lines.append(
            f"  {printable(name)}, in its own units: median {own.median:.3g}, "
            f"95th percentile {own.p95:.3g}."
        )
    return "\n".join(lines)
