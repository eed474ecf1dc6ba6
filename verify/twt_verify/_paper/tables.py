"""Each experiment's data as tables, with the paper's value in brackets beside ours."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .claims.convergence import boundary
from .claims.rules import labelled
from .experiments.measures import Data, Record
from .experiments.oscillators import SURROGATES
from .published import PAPER, table_2
from .records import by, column, mean, median, percent, plain, share, span, where

Columns = dict[str, tuple[str, Callable[[float], str]]]  # heading -> key and how it is written


class Table(NamedTuple):
    caption: str
    rows: list[dict[str, str]]


def _beside(ours: float, paper: float, write: Callable[[float], str]) -> str:
    return write(ours) + ("" if math.isnan(paper) else f" ({write(paper)})")


def _cells(ours: list[Record], paper: list[Record], columns: Columns) -> dict[str, str]:
    """The medians of both lists. Where the paper's is empty or lacks a key, ours stands alone."""
    return {
        heading: _beside(median(ours, key), median(paper, key), write)
        for heading, (key, write) in columns.items()
    }


def _rows(ours: list[Record], paper: list[Record], keys: dict[str, str], columns: Columns) -> list:
    """A row for each combination of `keys`, which maps headings to keys."""
    rows = []
    for group in by(ours, *keys.values()).values():
        labels = {key: group[0][key] for key in keys.values()}
        names = (each if isinstance(each, str) else f"{each:g}" for each in labels.values())
        rows.append(
            dict(zip(keys, names, strict=True)) | _cells(group, where(paper, **labels), columns)
        )
    return rows


_EFFORT: Columns = {"iterations": ("iterations", plain), "sweeps": ("sweeps", plain)}


def _validation(data: Data) -> Iterator[Table]:
    paper, newton = PAPER["validation"], data["newton"]
    columns: Columns = {
        "feedforward": ("feedforward", percent),
        "matched": ("error", percent),
        "mismatched": ("mismatched", percent),
        "Picard iterations": ("iterations", plain),
        "residual": ("residual", plain),
    }
    yield Table(
        "Errors against RK4 with the coupling held over each step, at μ = 1.",
        _rows(data["rows"], paper["rows"], {"coupling": "coupling"}, columns),
    )
    seconds = [{"solver": name, "seconds": value} for name, value in paper["seconds"].items()]
    yield Table(
        f"The cost at a coupling of 2. On Table 2's systems, Newton converged on {share(newton)}, "
        f"in {span(column(newton, 'iterations'))} iterations and {span(column(newton, 'sweeps'))} "
        "sweeps.",
        _rows(
            data["cost"], seconds, {"solver": "solver"}, _EFFORT | {"seconds": ("seconds", plain)}
        ),
    )


def _held_out(data: Data) -> Iterator[Table]:
    paper = [{"surrogate": name} | errors for name, errors in PAPER["held-out"].items()]
    columns: Columns = {
        "steps in a window": ("window", plain),
        "median": ("median", percent),
        "mean": ("mean", percent),
        "95th percentile": ("p95", percent),
    }
    source = "new data" if column(data["rows"], "afresh").all() else "the weights files' records"
    yield Table(
        f"Errors over one window, from {source}.",
        _rows(data["rows"], paper, {"surrogate": "surrogate"}, columns),
    )


def _sweep(data: Data) -> Iterator[Table]:
    paper = PAPER["sweep"]
    for form in filter(data.__contains__, SURROGATES):
        # Results without "mlp" are older, and their "whole" may be a network of either kind.
        title = labelled(SURROGATES[form]) if "mlp" in data else SURROGATES[form]
        rows = [
            {"μ \\ coupling": f"{mu:g}"}
            | {
                f"{k:g}": _beside(mean(cell, "error"), table_2(mu, k), percent)
                + f" {share(cell)}" * (not column(cell, "converged").all())
                for k, cell in by(line, "coupling").items()
            }
            for mu, line in by(data[form], "mu").items()
        ]
        solved = by(where(data[form], converged=True), "coupling")
        for key in _EFFORT:
            row = {"μ \\ coupling": key}
            for k in by(data[form], "coupling"):
                row[f"{k:g}"] = span(column(solved.get(k, []), key))
                if form != "windowed" and key == "iterations":
                    row[f"{k:g}"] += f" ({span(paper[key][paper['couplings'].index(k)])})"
            rows.append(row)
        yield Table(
            f"With {title}: the mean error against true RK4 over the seeds that converged, "
            f"{share(data[form])} in all, and Newton's work summed over windows.",
            rows,
        )


def _depth(data: Data) -> Iterator[Table]:
    keys = {"solver": "solver", "horizon": "horizon", "steps": "steps"}
    for series, what in (("refined", "a finer grid"), ("lengthened", "a longer horizon")):
        yield Table(
            f"The exact operator on {what}: medians; {share(data[series])} converged.",
            _rows(data[series], [], keys, _EFFORT),
        )
    yield Table(
        "Newton with the surrogates, on 1,500 steps: medians.",
        _rows(data["learned"], [], {"surrogate": "surrogate"}, _EFFORT),
    )


def _contraction(data: Data) -> Iterator[Table]:
    paper, exact, rows = PAPER["contraction"]["rows"], data["exact"][0], []
    for mu, line in by(data["boundaries"], "mu").items():
        strong, theirs = where(data["cells"], mu=mu, coupling=2.0), where(paper, mu=mu)
        observed = boundary(line, "observed")
        rows.append(
            {"μ": f"{mu:g}"}
            | _cells(line, theirs, {"ρ": ("rho", plain), "predicted": ("predicted", plain)})
            | {"observed": plain(observed) if math.isfinite(observed) else "beyond 2"}
            | _cells(line, [], {"from the coupled Jacobian": ("coupled", plain)})
            | {"Newton solves at 2": f"{share(strong)} ({theirs[0]['converged']}/5)"}
            | _cells(where(strong, converged=True), theirs, {"in": ("iterations", plain)})
        )
    yield Table("The isolated operator's ρ and three critical couplings: medians.", rows)
    readings = {str(each["iterations"]): plain(each["rho"]) for each in data["power"]}
    yield Table(
        "Power iteration on the exact operator on samples, where it is strictly causal. Its "
        f"coupled Jacobian has ρ = {plain(exact['rho'])} and a largest singular value of "
        f"{plain(exact['gain'])}.",
        [{"iterations": "estimate of ρ"} | readings],
    )


def _regularisation(data: Data) -> Iterator[Table]:
    columns: Columns = {
        "held-out error": ("held_out", percent),
        "Frobenius norm": ("frobenius", plain),
        "ρ": ("rho", plain),
    }
    rows = _rows(data["surrogates"], [], {"penalty": "penalty", "training": "steps"}, columns)
    for row, solves in zip(rows, by(data["solves"], "penalty", "steps").values(), strict=True):
        row |= _cells(solves, [], {"coupled error": ("error", percent)})
        row |= {"Newton solves": share(solves), "Picard solves": share(solves, "picard")}
    seeds = len(by(data["surrogates"], "seed"))
    yield Table(f"Small surrogates: medians over {seeds} training seed{'s' * (seeds > 1)}.", rows)


def _gradients(data: Data) -> Iterator[Table]:
    paper = PAPER["gradients"]
    columns: Columns = {
        "coupling": ("weight", plain),
        "ρ": ("rho", plain),
        "cosine to unrolled": ("cosine", plain),
        "from unrolled": ("unrolled", plain),
        "from Neumann": ("neumann", plain),
        "from differences": ("differences", plain),
    }
    yield Table(
        "The implicit gradient against the others, by relative error.",
        [
            {"boundary": place} | row
            for place in ("inside", "past")
            for row in _rows(data[place], paper[place], {"modules": "modules"}, columns)
        ],
    )
    yield Table(
        "The compiler's plan for one gradient on the CPU. The paper measured a larger network.",
        _rows(
            data["memory"],
            paper["memory"],
            {"modules": "modules", "adjoint": "adjoint", "depth": "depth"},
            {"MB": ("bytes", lambda value: plain(value / 1e6))},
        ),
    )


def _inverse(data: Data) -> Iterator[Table]:
    columns: Columns = {
        "weights before": ("error_before", percent),
        "after": ("error", percent),
        "worst": ("worst", percent),
        "output before": ("output_before", percent),
        "output after": ("output", percent),
    }
    rows = []
    for (surrogate, adjoint), fits in by(data["fits"], "surrogate", "adjoint").items():
        ours = [each | {"worst": np.max(column(fits, "error"))} for each in fits]
        names = {"surrogate": surrogate, "gradient": adjoint, "systems": str(len(fits))}
        rows.append(names | _cells(ours, [PAPER["inverse"]], columns))
    yield Table("Errors of the weights and of the output: medians.", rows)


def _neurons(data: Data) -> Iterator[Table]:
    errors: Columns = {name: (name, percent) for name in ("feedforward", "learned", "exact")}
    activity: Columns = {name: (f"{name}_activity", plain) for name in ("true", *errors)}
    for caption, columns in (
        ("Errors after the pulse.", errors | {"Newton iterations": ("iterations", plain)}),
        ("Mean activity after the pulse.", activity),
    ):
        keys = {"recurrence": "recurrence"}
        yield Table(caption, _rows(data["rows"], PAPER["neurons"]["rows"], keys, columns))


TABLES = {
    "validation": _validation,
    "held-out": _held_out,
    "sweep": _sweep,
    "depth": _depth,
    "contraction": _contraction,
    "regularisation": _regularisation,
    "gradients": _gradients,
    "inverse": _inverse,
    "neurons": _neurons,
}
