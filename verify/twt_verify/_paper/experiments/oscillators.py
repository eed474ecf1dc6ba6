"""The 125 systems of Table 2, which several experiments share."""

import functools
import itertools
from typing import NamedTuple

import twt

GRID = twt.Grid(t1=30.0, steps=1500)
MLP = "van-der-pol-mlp"  # the paper's kind of network, and so the only one that is like for like
WINDOWED = "van-der-pol"
WHOLE = "van-der-pol-whole"  # a stack of multiple-shooting layers over a windowed network
SURROGATES = {"mlp": MLP, "windowed": WINDOWED, "whole": WHOLE}  # by their keys in stored results


class Network(NamedTuple):
    """Twenty oscillators with all-to-all coupling."""

    mu: float
    coupling: float
    seed: int

    @property
    def system(self) -> twt.System:
        return twt.systems.van_der_pol(mu=self.mu, coupling=self.coupling, seed=self.seed)


class Cells(NamedTuple):
    """Table 2, or a part of it."""

    mus: tuple[float, ...] = (0.5, 1.0, 2.0, 3.0, 5.0)
    couplings: tuple[float, ...] = (0.25, 0.5, 1.0, 1.5, 2.0)
    seeds: int = 5

    def networks(self) -> list[Network]:
        cases = itertools.product(self.mus, self.couplings, range(self.seeds))
        return [Network(*case) for case in cases]


ALL_CELLS = Cells()
FEW_CELLS = Cells(mus=(1.0, 5.0), couplings=(0.25, 0.5, 1.0, 2.0), seeds=1)


@functools.cache
def learned_solution(network: Network, surrogate: str) -> twt.Solution:
    """The default solve, which is Newton's, with no help from a neighbouring cell."""
    operator = twt.systems.surrogate(surrogate)
    return twt.solve(network.system, GRID, operator, throw=False)
