"""How a verdict follows from numbers. A missing number never supports a claim."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from ..experiments.oscillators import MLP
from ..records import percent, span

# Our systems are not the paper's, whose seeds and ranges are unpublished, so figures differ a bit.
MARGIN = 1.25


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    verdict: Literal["reproduced", "bettered", "not reproduced"]
    rule: str


def holds(claim: str, paper: str, ours: str, condition: Any, rule: str) -> Claim:
    return Claim(claim, paper, ours, "reproduced" if condition else "not reproduced", f"If {rule}.")


def at_most(claim: str, paper: Any, ours: Any, write: Callable[[float], str] = percent) -> Claim:
    """Figures of which less is better, compared one by one."""
    paper, ours = np.atleast_1d(paper), np.atleast_1d(ours)
    worst = np.max(ours / paper)
    verdict = "reproduced" if worst <= MARGIN else "not reproduced"
    return Claim(
        claim,
        span(paper, write),
        span(ours, write),
        "bettered" if worst < 1 / MARGIN else verdict,
        f"If each figure is at most {MARGIN} times the paper's; better if below {1 / MARGIN}.",
    )


def labelled(surrogate: str) -> str:
    """An oscillator's surrogate, with whether it can be compared with the paper's."""
    return f"{surrogate} ({'like' if surrogate == MLP else 'not like'} for like)"


def within(ours: Any, paper: Any, factor: float) -> bool:
    return bool(np.all((ours <= factor * paper) & (paper <= factor * ours)))


def rising(values: Any) -> bool:
    return bool(np.all(np.diff(values) > 0))
