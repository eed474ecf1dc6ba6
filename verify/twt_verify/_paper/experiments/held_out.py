"""The error of each shipped surrogate in isolation, on systems that its training never saw."""

from typing import NamedTuple

import twt
from twt.internal import SHIPPED, measure_held_out

from .measures import Data, Record


class Plan(NamedTuple):
    """Which surrogates to measure on new data. The others report what their files record."""

    afresh: tuple[str, ...]


FULL = Plan(afresh=tuple(SHIPPED))
QUICK = Plan(afresh=())


def run(plan: Plan) -> Data:
    return {"rows": [_errors(name, plan) for name in SHIPPED]}


def _errors(name: str, plan: Plan) -> Record:
    surrogate, afresh = twt.systems.surrogate(name), name in plan.afresh
    errors = surrogate.held_out
    if afresh:
        errors = measure_held_out(surrogate, SHIPPED[name].system(), surrogate.recipe.seed + 1)
    return {"surrogate": name, "window": surrogate.window, "afresh": afresh} | errors._asdict()
