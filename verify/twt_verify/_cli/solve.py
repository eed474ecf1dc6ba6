"""`twt solve`."""

import argparse
import dataclasses
import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import _overrides
from ._errors import INTERRUPTED, UsageError, plain_warnings
from ._files import check_outputs
from ._targets import load_case_to_solve

if TYPE_CHECKING:
    import twt

    from .._case import Case

_MOST_SHOWN = 20  # outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target",
        metavar="TARGET",
        help="plant.ssp, an .ssd file, OspSystemStructure.xml, Model.fmu, file.py or file.py:name",
    )
    _overrides.add_arguments(parser, judges=False)
    parser.add_argument("--out", metavar="FILE.csv", help="write all outputs as a table")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the first outputs, as .png, .svg or .pdf"
    )


def run(args: argparse.Namespace) -> int:
    check_outputs([args.target], [args.out, args.plot])
    if args.plot and Path(args.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"Cannot draw {args.plot}: name a .png, .svg or .pdf file.")
    if args.out and Path(args.out).suffix.lower() not in ("", ".csv", ".txt"):
        raise UsageError(f"Cannot write {args.out}: the table is CSV, so name a .csv file.")
    case = load_case_to_solve(args.target, _overrides.Overrides.of(args))
    check_outputs([args.target], [args.out, args.plot], [case])
    try:
        with plain_warnings():
            solution = _solve(case)
    except (Exception, KeyboardInterrupt) as error:
        is_interrupted = isinstance(error, KeyboardInterrupt)
        _say(f"twt solve: {'interrupted' if is_interrupted else _cause(error)}", sys.stderr)
        finished = getattr(error, "partial", None)
        finished = finished if finished or is_interrupted else _finished_in_jax(case, error)
        _keep(args, case, finished)
        return INTERRUPTED if is_interrupted else 1
    written = _write(args, solution)
    _say(f"{case.name}: solved from t = {case.grid.t0:g} to {case.grid.t1:g}.")
    if solution.error is None:
        _say(
            f"The error of {case.grid.steps:,} steps is not known: see --tolerance, or twt verify."
        )
    else:
        _say(f"Estimated error: {float(solution.error):.2g}, where {case.tolerance:g} is allowed.")
    _say(f"Wrote {written}." if written else _final_values(solution))
    return 0


def _say(text: str, stream: Any = None) -> None:
    from .._render.words import printable

    print(printable(text), file=stream)


def _solve(case: "Case", throw: bool = True) -> "twt.Solution":
    import twt

    options: dict[str, Any] = {"solver": case.solver, "window": case.window, "throw": throw}
    tolerance = case.tolerance if case.adaptive else None
    return twt.solve(case.system, case.grid, case.operator, tolerance=tolerance, **options)


def _cause(error: BaseException) -> str:
    """Without what only a program can use."""
    message = str(error).partition(" The error's `.partial`")[0].partition(" Pass throw=")[0]
    return " ".join([message or type(error).__name__, *getattr(error, "__notes__", ())])


def _finished_in_jax(case: "Case", error: BaseException) -> "twt.Solution | None":
    """That march goes on after a failure, and its error holds nothing."""
    import equinox as eqx
    import jax

    import twt

    from .._case import is_solved_on_the_host, problem_of

    if not isinstance(error, twt.SolveError) or is_solved_on_the_host(case):
        return None
    found = _solve(case, throw=False)
    if found.result == twt.RESULTS.unstable:  # which may hold from the first window on
        return None
    window = len(eqx.filter_eval_shape(lambda each: each.first_sweep(), problem_of(case)).ts) - 1
    kept = slice(window * int(found.stats["failed_window"]) + 1)
    ys = jax.tree.map(lambda y: y[:, kept], found.ys)
    return dataclasses.replace(found, ts=found.ts[kept], ys=ys)


def _keep(args: argparse.Namespace, case: "Case", finished: "twt.Solution | None") -> None:
    if finished is None or len(finished.ts) < 2:
        _say("No step was finished, so nothing was written.", sys.stderr)
        return
    part = f"the finished part, up to t = {float(finished.ts[-1]):g} of {case.grid.t1:g}"
    doubt = " It is not known to be within the tolerance." * case.adaptive
    if written := _write(args, finished):
        _say(f"Wrote {written} with {part}.{doubt}", sys.stderr)
    else:
        _say(f"--out would have kept {part}.", sys.stderr)


def _write(args: argparse.Namespace, solution: "twt.Solution") -> str:
    from twt.internal import write_atomically

    try:
        if args.out:
            solution.to_csv(args.out)
        if args.plot:
            import matplotlib.pyplot as plt

            plt.switch_backend("agg")
            figure, image = solution.plot(), io.BytesIO()
            figure.savefig(image, format=Path(args.plot).suffix[1:].lower())
            plt.close(figure)
            write_atomically(args.plot, image.getvalue())
    except OSError as error:
        raise UsageError(f"Cannot write {error.filename}: {error.strerror}.") from None
    return " and ".join(filter(None, (args.out, args.plot)))


def _final_values(solution: "twt.Solution") -> str:
    from twt.internal import column_names

    outputs = solution._outputs()
    values = (float(row[-1]) for rows in outputs.values() for row in rows)
    lines = [f"  {name} = {y:.6g}" for name, y in zip(column_names(outputs), values, strict=True)]
    more = [f"  and {len(lines) - _MOST_SHOWN:,} more"] * (len(lines) > _MOST_SHOWN)
    return "\n".join(["At the end (--out keeps all times):", *lines[:_MOST_SHOWN], *more])
