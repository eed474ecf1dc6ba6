"""The paper's method: RK4 and each shipped surrogate, under each solver."""

import dataclasses

import twt
from twt.internal import SHIPPED

from .._case import Case

_EXACT = {"van-der-pol": twt.RK4(), "hodgkin-huxley": twt.RK4(substeps=4)}
_SOLVERS = {"Picard": twt.Picard(), "Anderson": twt.Anderson(), "Newton": twt.Newton()}
_ROWS = [
    (family, operator, solver)
    for family in _EXACT
    for operator in (f"{family}-rk4", *(name for name in SHIPPED if name.startswith(family)))
    for solver in _SOLVERS
]
NAMES = [f"{operator}/{solver}" for _, operator, solver in _ROWS]
_DIFFERENTIATED = "Anderson"  # which converges with every operator
_EXPENSIVE = "van-der-pol-whole"  # whose ρ and gradient would take as long as all the rest


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Entry(Case):
    """A case of which some figures are left out, so that the leaderboard takes five minutes."""

    with_gradient: bool
    with_contraction: bool


def leaderboard() -> list[Case]:
    systems = {family: SHIPPED[family].system() for family in _EXACT}
    return [
        Entry(
            systems[family],
            SHIPPED[family].grid,
            operator=twt.systems.surrogate(operator) if operator in SHIPPED else _EXACT[family],
            solver=_SOLVERS[solver],
            name=name,
            with_gradient=solver == _DIFFERENTIATED and operator != _EXPENSIVE,
            with_contraction=operator != _EXPENSIVE,
        )
        for name, (family, operator, solver) in zip(NAMES, _ROWS, strict=True)
    ]
