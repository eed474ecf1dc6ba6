"""Claims about errors: Tables 1, 2 and 5, and the surrogates in isolation."""

from collections.abc import Iterator

import numpy as np

from ..experiments.measures import Data
from ..experiments.oscillators import MLP, SURROGATES
from ..published import PAPER, table_2
from ..records import by, column, mean, median, percent, plain, share, span, where
from .rules import Claim, at_most, holds, labelled, rising, within

_PRINTS_AS_ZERO = 5e-4  # the paper's 0.0%


def validation(data: Data) -> Iterator[Claim]:
    rows, paper = data["rows"], PAPER["validation"]
    error, mismatched, iterations = (
        (column(paper["rows"], key), column(rows, key))
        for key in ("error", "mismatched", "iterations")
    )
    yield holds(
        "With an exact operator, the fixed point is the coupled solution.",
        span(error[0], percent),
        span(error[1], percent),
        error[1].max() < _PRINTS_AS_ZERO,
        "every error rounds to 0.0%",
    )
    yield holds(
        "Sampling the coupling a step later costs percents, more as the coupling grows.",
        span(mismatched[0], percent),
        span(mismatched[1], percent),
        rising(mismatched[1]) and within(*mismatched, 3),
        "it rises with the coupling, within a factor of 3 of the paper's",
    )
    yield holds(
        "Picard needs more iterations as the coupling grows.",
        span(iterations[0]),
        span(iterations[1]),
        rising(iterations[1]),
        "the count rises from each coupling to the next",
    )
    yield at_most("Picard needs this few iterations.", *iterations, plain)
    seconds = {each["solver"]: each["seconds"] for each in data["cost"]}
    theirs, ours = (each["Newton"] / each["Picard"] for each in (paper["seconds"], seconds))
    yield holds(
        "With an exact operator, Newton takes about a hundred times Picard's time.",
        f"{theirs:.0f}×",
        f"{ours:.1f}×",
        within(ours, theirs, 3),
        "the ratio is within a factor of 3 of the paper's",
    )


def held_out(data: Data) -> Iterator[Claim]:
    for name, paper in PAPER["held-out"].items():
        for key, statistic in (("median", "median"), ("p95", "95th percentile")):
            claim = f"The held-out error of {name} is this low in the {statistic}."
            yield at_most(claim, paper[key], median(where(data["rows"], surrogate=name), key))


def sweep(data: Data) -> Iterator[Claim]:
    paper, limit = PAPER["sweep"], PAPER["sweep"]["all_converge_up_to"]
    moderate = [each for each in data["mlp"] if each["coupling"] <= limit]
    yield holds(
        f"Newton converges on every seed up to a coupling of {limit}, with {MLP}.",
        "all",
        share(moderate),
        column(moderate, "converged").all(),
        "every solve converges",
    )
    yield at_most(
        "There it takes at most this many iterations, in the median of a cell.",
        paper["iterations"][paper["couplings"].index(limit)][1],
        max(median(cell, "iterations") for cell in by(moderate, "mu", "coupling").values()),
        plain,
    )
    for form, surrogate in SURROGATES.items():
        cells = by(data[form], "mu", "coupling")
        theirs = np.array([table_2(*cell) for cell in cells])
        ours = np.array([mean(cell, "error") for cell in cells.values()])
        claim = at_most(f"Coupled errors are this low, with {labelled(surrogate)}.", theirs, ours)
        worse = np.sum(~(ours <= theirs))  # which counts a cell that no seed solved
        yield claim._replace(ours=f"{claim.ours}; worse in {worse} of {len(cells)} cells")
    uncoupled = [mean(cell, "feedforward") for cell in by(data["mlp"], "mu", "coupling").values()]
    yield holds(
        "Ignoring the coupling is wrong by about 100%.",
        span(paper["feedforward"], percent),
        span(uncoupled, percent),
        np.min(uncoupled) > 0.5,
        "every cell is off by more than 50%",
    )


def neurons(data: Data) -> Iterator[Claim]:
    rows, paper = data["rows"], PAPER["neurons"]["rows"]
    for key, claim in (
        ("learned", "The learned fixed point's error after the pulse is this low."),
        ("exact", "The exact operator's is this low."),
    ):
        yield at_most(claim, column(paper, key), column(rows, key))
    true, learned = column(rows, "true_activity"), column(rows, "learned_activity")
    yield holds(
        "Activity falls as recurrence grows, and the fixed point follows it.",
        span(column(paper, "learned_activity")),
        span(learned),
        rising(-true) and rising(-learned) and within(learned, true, 1.02),
        "the true and the learned activity both fall throughout, within 2% of each other",
    )
    theirs, ours = (column(each, "learned") / column(each, "feedforward") for each in (paper, rows))
    yield at_most("Self-consistency leaves this share of the feedforward error.", theirs, ours)
