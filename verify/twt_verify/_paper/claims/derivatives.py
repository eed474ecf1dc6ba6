"""Claims about gradients: Table 4 and the inverse problem."""

from collections.abc import Iterator

import numpy as np

from ..experiments.measures import Data
from ..experiments.oscillators import SURROGATES, WINDOWED
from ..published import PAPER
from ..records import by, column, median, plain, span, where
from .rules import Claim, at_most, holds, labelled

_FLAT = 1.02
_IDENTICAL = 1e-3  # between two fits, relative; an optimiser amplifies the gradients' last digits


def gradients(data: Data) -> Iterator[Claim]:
    paper, inside, past = PAPER["gradients"], data["inside"], data["past"]
    theirs = [where(paper["inside"], modules=each["modules"])[0] for each in inside]
    yield at_most(
        "Inside the boundary, the implicit gradient is this near the unrolled one.",
        column(theirs, "unrolled"),
        column(inside, "unrolled"),
        plain,
    )
    for place, side in (("inside", "Inside"), ("past", "Past")):
        yield at_most(
            f"{side} the boundary, it is this near finite differences.",
            paper[place][0]["differences"],
            median(data[place][:1], "differences"),
            plain,
        )
    unrolled, neumann = median(past, "unrolled"), median(past, "neumann")
    yield holds(
        "Past the boundary, unrolling and the Neumann series fail.",
        f"off by {plain(paper['past'][0]['unrolled'])} and by infinity",
        f"off by {plain(unrolled)} and by {plain(neumann)}" if past else "no such case found",
        past and not (unrolled < 0.1 or neumann < 0.1),
        "at a converged point with ρ > 1.1, neither is within 10% of the implicit gradient",
    )
    theirs, ours = (
        {
            adjoint: [
                line[-1]["bytes"] / line[0]["bytes"] for line in by(lines, "modules").values()
            ]
            for adjoint, lines in by(memory, "adjoint").items()
        }
        for memory in (paper["memory"], data["memory"])
    )
    yield holds(
        "From depth 2 to 160 the implicit gradient's memory is flat, and the unrolled one's grows.",
        f"{span(theirs['implicit'])}× and {span(theirs['unrolled'])}×",
        f"{span(ours['implicit'])}× and {span(ours['unrolled'])}×",
        max(ours["implicit"]) <= _FLAT < min(ours["unrolled"]),
        "the first grows by 2% at most, and the second by more",
    )


def inverse(data: Data) -> Iterator[Claim]:
    arms = by(data["fits"], "surrogate", "adjoint")
    for surrogate in SURROGATES.values():
        if fits := arms.get((surrogate, "implicit")):
            claim = (
                f"The weights are recovered to this median error, through {labelled(surrogate)}."
            )
            yield at_most(claim, PAPER["inverse"]["error"], np.median(column(fits, "error")))
    implicit, unrolled = (
        np.array([each["weights"] for each in arms[WINDOWED, adjoint]])
        for adjoint in ("implicit", "unrolled")
    )
    apart = np.max(np.linalg.norm(implicit - unrolled, axis=1) / np.linalg.norm(implicit, axis=1))
    yield holds(
        f"Implicit and unrolled gradients recover the same weights, through {labelled(WINDOWED)}.",
        "identical",
        f"within {plain(apart)}",
        apart < _IDENTICAL,
        f"on every system they differ by less than {_IDENTICAL}",
    )
